//! `feed.json`: what this node has decided about a feed, as opposed to what the feed holds.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::files::{Versioned, read_file, replace_file};
use super::spare::Spare;
use super::suppliers::Suppliers;
use crate::config::Retention;
use crate::error::{Error, ErrorKind, Result};
use crate::merkle::MAX_LENGTH;
use crate::names::{Interval, NodeId, PeerAddr};
use crate::runs::Runs;
use crate::trees::versions::{FeedKind, Header};

const FILE: &str = "feed.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    pub name: Option<String>,
    /// What block 0 said, so that it is known without that block. Use [`Self::kind`].
    #[serde(rename = "kind")]
    pub plain_kind: FeedKind,
    /// The kind of an encrypted feed. `plain_kind` is then unknown, so that a release without
    /// encryption takes the feed for what it is to that release.
    #[serde(rename = "encrypted", skip_serializing_if = "Option::is_none")]
    pub encrypted_kind: Option<FeedKind>,
    /// The version of that kind's format. A map or a folder without one has the first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub format: Option<u8>,
    pub subscription: Option<Following>,
    /// Peers that were learned from other peers or from the DHT.
    pub peers: Vec<PeerAddr>,
    /// On a writer, some of the daemons that have come for the feed.
    #[serde(flatten, with = "crate::names::via::followers", skip_serializing_if = "Vec::is_empty")]
    pub followers: Vec<PeerAddr>,
    /// Only a copy of a log has any.
    #[serde(skip_serializing_if = "Suppliers::is_empty")]
    pub suppliers: Suppliers,
    /// If not empty, the only nodes that the feed is shared with.
    pub allow: Vec<NodeId>,
    /// Blocks that were given up on purpose, and are not wanted back.
    pub cleared: Vec<Range<u64>>,
    /// The same for the blocks that only old versions of a map or a folder need.
    #[serde(skip_serializing_if = "Pruned::is_nothing")]
    pub pruned: Pruned,
    /// Those of either that the feed's own files may still claim. On a full disk their bytes go
    /// before a checkpoint can record the loss, so this does instead.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub clearing: Vec<Range<u64>>,
    /// Blocks that the peers had given up before this copy got them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub gone: Vec<Range<u64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retention: Option<Retention>,
    /// For each reader that has a name, the first block that it has yet to get.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub cursors: BTreeMap<String, u64>,
    /// Blocks that were dropped as damaged, and are wanted back.
    pub damaged: Vec<Range<u64>>,
    /// A writer's own blocks that a peer has shown it, and that it must fetch before it appends.
    pub owed: Option<Range<u64>>,
    /// A folder's writer has been shown newer versions of its own, so the directory that it
    /// publishes may be as old as the backup. A commit by hand says that it is not.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub restored: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Following {
    pub blocks: Interval,
    #[serde(flatten, with = "crate::names::via::peers")]
    pub peers: Vec<PeerAddr>,
    pub max_size: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Pruned {
    /// The oldest version that this copy's retention has kept, and its commit block.
    pub version: u64,
    pub block: u64,
    /// There may be many thousands of runs, so they are kept in a short form.
    #[serde(serialize_with = "write_runs", deserialize_with = "read_runs")]
    pub blocks: Arc<Runs>,
    /// The blocks that peers had pruned before this copy got them. It is complete without them,
    /// and still fetches them from a peer that has them.
    #[serde(serialize_with = "write_runs", deserialize_with = "read_runs")]
    pub missed: Arc<Runs>,
}

impl Pruned {
    fn is_nothing(&self) -> bool {
        *self == Self::default()
    }
}

impl Record {
    /// A folder without the file is a feed without a name.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let damaged = |problem: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Damaged, format_args!("{}: {problem}", path.display()))
        };
        let Some(bytes) = read_file(&path)? else { return Ok(Self::default()) };
        match serde_json::from_slice::<Versioned<Self>>(&bytes).map_err(|error| damaged(&error))? {
            Versioned { version: VERSION, record } => {
                if let Some(name) = &record.name {
                    crate::names::check_name(name).map_err(|error| damaged(&error))?;
                }
                Ok(record)
            }
            Versioned { version, .. } => {
                Err(damaged(&format_args!("format version {version} needs a newer feedmesh")))
            }
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        replace_file(&folder.join(FILE), &self.to_json()?)
    }

    /// Like [`Self::write`], and also on a full disk.
    pub fn rewrite(&self, folder: &Path, spare: &Spare) -> Result<()> {
        let (path, json) = (folder.join(FILE), self.to_json()?);
        match replace_file(&path, &json) {
            Err(error) if error.is_out_of_space() => {
                let compact = serde_json::to_vec(&Versioned { version: VERSION, record: self });
                spare.replace(&path, &compact.map_err(io::Error::from)?).map_err(|_| error)
            }
            written => written.inspect(|()| spare.refill(json.len())),
        }
    }

    pub fn kind(&self) -> FeedKind {
        self.encrypted_kind.unwrap_or(self.plain_kind)
    }

    pub fn is_encrypted(&self) -> bool {
        self.encrypted_kind.is_some()
    }

    pub fn set_header(&mut self, Header { kind, format, is_encrypted }: Header) {
        self.plain_kind = if is_encrypted { FeedKind::Unknown } else { kind };
        self.encrypted_kind = is_encrypted.then_some(kind);
        self.format = format.map(|format| format as u8);
    }

    pub fn format(&self) -> Option<u8> {
        self.kind().newest_format().map(|_| self.format.unwrap_or(1))
    }

    /// The blocks that were cleared, have expired or were pruned.
    pub fn cleared(&self) -> Runs {
        let mut cleared = Runs::clone(&self.pruned.blocks);
        self.cleared.iter().for_each(|run| cleared.insert(run.clone()));
        self.with_header(cleared)
    }

    /// The first block that can be given up. The header of an encrypted feed stays, since nothing
    /// else tells a new copy that it needs a key.
    pub fn first_expirable(&self) -> u64 {
        u64::from(self.is_encrypted())
    }

    /// If `lacking` begins right behind a header that stays, it counts as the start of the feed.
    pub fn with_header(&self, mut lacking: Runs) -> Runs {
        if lacking.contains(self.first_expirable()) {
            lacking.insert(0..self.first_expirable());
        }
        lacking
    }

    pub fn clearing(&self) -> Runs {
        self.clearing.iter().cloned().collect()
    }

    /// Wants cleared `blocks` back.
    pub fn take_back(&mut self, blocks: Range<u64>) {
        self.cleared = without(&self.cleared, &blocks.into());
    }

    /// Once this is written, `blocks` are given up, whatever happens.
    pub fn give_up(&mut self, blocks: Range<u64>) {
        self.cleared = with(&self.cleared, &blocks.clone().into());
        self.begin_clearing(&blocks.into());
    }

    /// Has the space of `blocks` freed. Unless they are cleared or pruned, they stay wanted.
    pub fn begin_clearing(&mut self, blocks: &Runs) {
        self.damaged = without(&self.damaged, blocks);
        let freed = blocks.within(self.first_expirable()..MAX_LENGTH).collect();
        self.clearing = with(&self.clearing, &freed);
    }

    /// Takes `blocks` off the list of those to be freed.
    pub fn end_clearing(&mut self, blocks: &Runs) {
        self.clearing = without(&self.clearing, blocks);
    }

    fn to_json(&self) -> io::Result<Vec<u8>> {
        let json = serde_json::to_string_pretty(&Versioned { version: VERSION, record: self })?;
        Ok((json + "\n").into())
    }
}

fn with(ranges: &[Range<u64>], more: &Runs) -> Vec<Range<u64>> {
    ranges.iter().cloned().chain(more.iter()).collect::<Runs>().iter().collect()
}

fn without(ranges: &[Range<u64>], fewer: &Runs) -> Vec<Range<u64>> {
    ranges.iter().cloned().collect::<Runs>().without(fewer).iter().collect()
}

/// One string of numbers: each run's distance from the one before, and its length.
fn write_runs<S: Serializer>(runs: &Arc<Runs>, serializer: S) -> Result<S::Ok, S::Error> {
    let numbers: Vec<_> = runs.to_deltas().iter().map(u64::to_string).collect();
    numbers.join(" ").serialize(serializer)
}

fn read_runs<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Arc<Runs>, D::Error> {
    let text = String::deserialize(deserializer)?;
    let numbers: Option<Vec<_>> = text.split_whitespace().map(|word| word.parse().ok()).collect();
    let runs = numbers.and_then(|numbers| Runs::from_deltas(&numbers, MAX_LENGTH));
    runs.map(Arc::new).ok_or_else(|| de::Error::custom("the pruned blocks are not runs"))
}
