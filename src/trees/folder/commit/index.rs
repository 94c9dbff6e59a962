//! What commits have learned of the local files. It is a cache: without it, each is read again.
//!
//! `docs/storage.md` has the format.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::{Buf, Bytes};
use xxhash_rust::xxh3::xxh3_64;

use super::rule_history::RuleHistory;
use crate::trees::folder::local::{ContentId, Stamp};
use crate::trees::witness::{TreeError, codec};

const HEADER: &[u8] = b"feedmesh commit index 1\n";
const MAX_FILE: u64 = 1 << 30;

/// A digest of the drive that was mounted at each path.
pub(super) type Mounts = BTreeMap<Vec<u8>, u64>;

#[derive(Default)]
pub(super) struct Index {
    file: PathBuf,
    /// Whether nothing is known of earlier commits.
    pub is_new: bool,
    /// By a digest of the device and the inode.
    facts: HashMap<u64, Fact>,
    /// The canonical path of the directory that `mounts` are in.
    directory: Vec<u8>,
    mounts: Mounts,
    pub rules: RuleHistory,
    has_new_facts: bool,
    has_new_mounts: bool,
    saved_rule_changes: u64,
}

/// A file had this content while it had this stamp.
#[derive(Clone, Copy)]
pub(super) struct Fact {
    pub content: ContentId,
    /// Digests of the stamp. The first is 0 if the file may have changed again without it.
    stamp: u64,
    looks: u32,
    was_seen: bool,
}

impl Fact {
    pub fn new(stamp: &Stamp, is_settled: bool, content: ContentId) -> Self {
        let digest = if is_settled { stamp.digest() } else { 0 };
        Self { content, stamp: digest, looks: stamp.looks() as u32, was_seen: true }
    }
}

impl Index {
    /// A file that is missing, damaged or of another version gives an empty index.
    pub fn load(file: &Path) -> Self {
        let read = || {
            let mut bytes = Vec::new();
            File::open(file).ok()?.take(MAX_FILE).read_to_end(&mut bytes).ok()?;
            let checksum = bytes.split_off(bytes.len().checked_sub(8)?);
            let is_whole = bytes.starts_with(HEADER) && checksum == xxh3_64(&bytes).to_le_bytes();
            is_whole.then(|| Self::decode(&mut Bytes::from(bytes).split_off(HEADER.len())).ok())?
        };
        Self { file: file.into(), ..read().unwrap_or(Self { is_new: true, ..Self::default() }) }
    }

    /// What a file with this stamp holds.
    pub fn content(&mut self, stamp: &Stamp) -> Option<ContentId> {
        let fact = self.facts.get_mut(&stamp.id.digest())?;
        fact.was_seen = true;
        (fact.stamp == stamp.digest()).then_some(fact.content)
    }

    /// What the same inode held when it was last read.
    pub fn earlier_content(&self, stamp: &Stamp) -> Option<ContentId> {
        self.facts.get(&stamp.id.digest()).map(|fact| fact.content)
    }

    /// Whether the file has been read before, under whatever name.
    pub fn recognises(&self, stamp: &Stamp) -> bool {
        self.facts.get(&stamp.id.digest()).is_some_and(|fact| fact.looks == stamp.looks() as u32)
    }

    pub fn learn(&mut self, facts: impl Iterator<Item = (u64, Fact)>) {
        self.facts.extend(facts.inspect(|_| self.has_new_facts = true));
    }

    /// Forgets the files and rules that no scan has met since the last call.
    pub fn forget_unseen(&mut self) {
        let before = self.facts.len();
        self.facts.retain(|_, fact| std::mem::take(&mut fact.was_seen));
        self.has_new_facts |= self.facts.len() < before;
        self.rules.forget_unvisited();
    }

    pub fn mounts_in(&self, directory: &[u8]) -> Mounts {
        if self.directory == directory { self.mounts.clone() } else { Mounts::new() }
    }

    pub fn set_mounts(&mut self, directory: &[u8], mounts: Mounts) {
        self.has_new_mounts |= self.is_new || mounts != self.mounts_in(directory);
        (self.directory, self.mounts, self.is_new) = (directory.into(), mounts, false);
    }

    /// Whether it has news that guards against a mistake, and does not just save time.
    pub fn has_urgent_news(&self) -> bool {
        self.has_new_mounts || self.rules.changes != self.saved_rule_changes
    }

    /// A failure costs only time, and the next call tries again. A torn file is never believed.
    pub fn save(&mut self) {
        if (self.has_new_facts || self.has_urgent_news()) && self.write().is_ok() {
            (self.has_new_facts, self.has_new_mounts) = (false, false);
            self.saved_rule_changes = self.rules.changes;
        }
    }

    fn write(&self) -> io::Result<()> {
        let staged = self.file.with_extension("new");
        fs::create_dir_all(self.file.parent().unwrap_or(&self.file))?;
        let written = fs::write(&staged, self.encode());
        written.and_then(|()| fs::rename(&staged, &self.file)).inspect_err(|_| {
            _ = fs::remove_file(&staged);
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = HEADER.to_vec();
        codec::put_bytes(&mut bytes, &self.directory);
        codec::put_number(&mut bytes, self.mounts.len() as u64);
        for (path, drive) in &self.mounts {
            codec::put_bytes(&mut bytes, path);
            codec::put_number(&mut bytes, *drive);
        }
        codec::put_number(&mut bytes, self.rules.texts().count() as u64);
        for (path, text) in self.rules.texts() {
            codec::put_bytes(&mut bytes, path);
            codec::put_bytes(&mut bytes, text);
        }
        for (file, fact) in &self.facts {
            bytes.extend(file.to_le_bytes());
            bytes.extend(fact.stamp.to_le_bytes());
            bytes.extend(fact.looks.to_le_bytes());
            bytes.extend(fact.content);
        }
        bytes.extend(xxh3_64(&bytes).to_le_bytes());
        bytes
    }

    fn decode(input: &mut Bytes) -> Result<Self, TreeError> {
        const FACT_BYTES: usize = 36;
        let mut index = Self { directory: codec::bytes(input)?.to_vec(), ..Self::default() };
        for _ in 0..codec::number(input)? {
            index.mounts.insert(codec::bytes(input)?.to_vec(), codec::number(input)?);
        }
        for _ in 0..codec::number(input)? {
            index.rules.restore(&codec::bytes(input)?, &codec::bytes(input)?);
        }
        let facts = input.chunks_exact(FACT_BYTES).map(|mut fact| {
            let (file, stamp, looks) = (fact.get_u64_le(), fact.get_u64_le(), fact.get_u32_le());
            (file, Fact { content: fact.get_u128().to_be_bytes(), stamp, looks, was_seen: false })
        });
        index.facts = facts.collect();
        Ok(index)
    }
}
