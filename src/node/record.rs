//! `feed.json`: what this node has decided about a feed, as opposed to what the feed holds.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::home::replace_file;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::Key;
use crate::names::{Interval, NodeId, PeerAddr};
use crate::runs::Runs;
use crate::trees::versions::FeedKind;

const FILE: &str = "feed.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Record {
    pub name: Option<String>,
    /// What block 0 said, so that it is known without that block.
    pub kind: FeedKind,
    pub subscription: Option<Following>,
    /// Peers that were learned from other peers or from the DHT.
    pub peers: Vec<PeerAddr>,
    /// If not empty, the only nodes that the feed is shared with.
    pub allow: Vec<NodeId>,
    /// Blocks that were given up on purpose, and are not wanted back.
    pub cleared: Vec<Range<u64>>,
    /// Blocks that were dropped as damaged, and are wanted back.
    pub damaged: Vec<Range<u64>>,
    /// A writer's own blocks that a peer has shown it, and that it must fetch before it appends.
    pub owed: Option<Range<u64>>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Following {
    pub blocks: Interval,
    pub peers: Vec<PeerAddr>,
    pub max_size: Option<u64>,
}

/// A `[[subscription]]` of the config. It overrules the record, and is never written.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Declared {
    pub following: Following,
    pub allow: Vec<NodeId>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<R> {
    version: u32,
    #[serde(flatten)]
    record: R,
}

/// A feed's record in memory, kept in step with its file.
pub(super) struct Settings {
    pub key: Key,
    pub folder: PathBuf,
    pub declared: Mutex<Option<Declared>>,
    /// Held while the file is written, so that `record` never is.
    updating: Mutex<()>,
    record: Mutex<Record>,
}

impl Record {
    /// A folder without the file is a feed without a name.
    pub fn read(folder: &Path) -> Result<Self> {
        let path = folder.join(FILE);
        let damaged = |problem: &dyn std::fmt::Display| {
            Error::new(ErrorKind::Damaged, format_args!("{}: {problem}", path.display()))
        };
        let bytes = match std::fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Self::default()),
            result => result.map_err(Error::io("read", &path))?,
        };
        match serde_json::from_slice::<Versioned<Self>>(&bytes).map_err(|error| damaged(&error))? {
            Versioned { version: VERSION, record } => {
                record
                    .name
                    .as_deref()
                    .map_or(Ok(()), crate::names::check_name)
                    .map_err(|error| damaged(&error))?;
                Ok(record)
            }
            Versioned { version, .. } => {
                Err(damaged(&format_args!("format version {version} needs a newer feedmesh")))
            }
        }
    }

    pub fn write(&self, folder: &Path) -> Result<()> {
        let json = serde_json::to_string_pretty(&Versioned { version: VERSION, record: self })
            .map_err(io::Error::from)?;
        replace_file(&folder.join(FILE), (json + "\n").as_bytes())
    }

    pub fn cleared(&self) -> Runs {
        self.cleared.iter().cloned().collect()
    }

    pub fn change_cleared(&mut self, change: impl FnOnce(&mut Runs)) {
        let mut cleared = self.cleared();
        change(&mut cleared);
        self.cleared = cleared.iter().collect();
    }
}

impl Settings {
    pub fn new(key: Key, folder: PathBuf, record: Record) -> Self {
        Self {
            key,
            folder,
            declared: Mutex::new(None),
            updating: Mutex::new(()),
            record: Mutex::new(record),
        }
    }

    pub fn read<T>(&self, look: impl FnOnce(&Record) -> T) -> T {
        look(&self.record.lock())
    }

    /// Changes the file, and only then the record. Blocks.
    pub fn update(&self, change: impl FnOnce(&mut Record)) -> Result<()> {
        let _updating = self.updating.lock();
        let mut record = self.read(Record::clone);
        change(&mut record);
        if self.read(|old| *old != record) {
            record.write(&self.folder)?;
            *self.record.lock() = record;
        }
        Ok(())
    }

    pub fn name(&self) -> Option<String> {
        self.read(|record| record.name.clone())
    }

    /// Names the feed in logs and errors. The whole key would let their readers read the feed.
    pub fn label(&self) -> String {
        self.name().unwrap_or_else(|| format!("{:.8}", self.key))
    }

    pub fn is_anonymous(&self) -> bool {
        self.name().is_none() && self.following().is_none()
    }

    pub fn following(&self) -> Option<Following> {
        let declared = self.declared.lock().as_ref().map(|declared| declared.following.clone());
        declared.or_else(|| self.read(|record| record.subscription.clone()))
    }

    pub fn allowed(&self) -> Vec<NodeId> {
        let declared = self.declared.lock().as_ref().map(|declared| declared.allow.clone());
        declared
            .filter(|allow| !allow.is_empty())
            .unwrap_or_else(|| self.read(|record| record.allow.clone()))
    }

    pub fn allows(&self, id: NodeId) -> bool {
        let allowed = self.allowed();
        allowed.is_empty() || allowed.contains(&id)
    }
}
