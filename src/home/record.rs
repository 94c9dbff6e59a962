//! `feed.json`: what this node has decided about a feed, as opposed to what the feed holds.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::files::{Versioned, read_file, replace_file};
use super::spare::Spare;
use crate::config::Retention;
use crate::error::{Error, ErrorKind, Result};
use crate::names::{Interval, NodeId, PeerAddr};
use crate::runs::Runs;
use crate::trees::versions::FeedKind;

const FILE: &str = "feed.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    pub name: Option<String>,
    /// What block 0 said, so that it is known without that block.
    pub kind: FeedKind,
    pub subscription: Option<Following>,
    /// Peers that were learned from other peers or from the DHT.
    pub peers: Vec<PeerAddr>,
    /// On a writer, some of the daemons that have come for the feed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub followers: Vec<PeerAddr>,
    /// If not empty, the only nodes that the feed is shared with.
    pub allow: Vec<NodeId>,
    /// Blocks that were given up on purpose, and are not wanted back.
    pub cleared: Vec<Range<u64>>,
    /// Those of them that the feed's own files may still claim. On a full disk their bytes go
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
    pub peers: Vec<PeerAddr>,
    pub max_size: Option<u64>,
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

    pub fn cleared(&self) -> Runs {
        self.cleared.iter().cloned().collect()
    }

    pub fn change_cleared(&mut self, change: impl FnOnce(&mut Runs)) {
        let mut cleared = self.cleared();
        change(&mut cleared);
        self.cleared = cleared.iter().collect();
    }

    /// Once this is written, `blocks` are given up, whatever happens.
    pub fn give_up(&mut self, blocks: Range<u64>) {
        self.change_cleared(|cleared| cleared.insert(blocks.clone()));
        let damaged: Runs = self.damaged.iter().cloned().collect();
        self.damaged = damaged.without(&blocks.clone().into()).iter().collect();
        self.clearing.retain(|other| other.start < blocks.start || other.end > blocks.end);
        self.clearing.push(blocks);
    }

    fn to_json(&self) -> io::Result<Vec<u8>> {
        let json = serde_json::to_string_pretty(&Versioned { version: VERSION, record: self })?;
        Ok((json + "\n").into())
    }
}
