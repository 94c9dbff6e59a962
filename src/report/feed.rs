//! Reports on a feed, and on work with it.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::config::Retention;
use crate::keys::Key;
use crate::merkle::HashKind;
use crate::names::{Address, Interval, NodeId, PeerAddr};
use crate::trees::versions::FeedKind;

/// The state of a feed on this node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FeedInfo {
    /// Its local name.
    pub name: Option<String>,
    /// Its public key.
    pub key: Key,
    /// What its blocks mean.
    pub kind: FeedKind,
    /// The version of that kind's format, for a map or a folder.
    #[serde(default)]
    pub format: Option<u8>,
    /// Whether it is known to be encrypted.
    #[serde(default)]
    pub encrypted: bool,
    /// Whether it is encrypted, and this node has no read key for it.
    #[serde(default)]
    pub blind: bool,
    /// Its hash function, once a head is known.
    pub hash: Option<HashKind>,
    /// The blocks under the newest verified head.
    pub length: u64,
    /// The bytes in those blocks, without what encryption has added.
    pub byte_length: u64,
    /// How many of those blocks are here.
    pub held_blocks: u64,
    /// Which those are: the first 100 ranges.
    #[serde(default)]
    pub held: Vec<Interval>,
    /// The blocks that were cleared, have expired or were pruned: the first 100 ranges.
    #[serde(default)]
    pub cleared: Vec<Interval>,
    /// The blocks that its peers had given up before this copy got them: the first 100 ranges.
    #[serde(default)]
    pub gone: Vec<Interval>,
    /// This copy has pruned the versions of a map or a folder that are below this one.
    #[serde(default)]
    pub pruned_before: u64,
    /// Its first block that is neither cleared nor gone.
    #[serde(default)]
    pub start: u64,
    /// Whether this copy has time marks for it.
    #[serde(default)]
    pub dated: bool,
    /// What this copy keeps of it.
    #[serde(default)]
    pub retain: Retention,
    /// For each cursor, the next block that it reads.
    #[serde(default)]
    pub cursors: BTreeMap<String, u64>,
    /// Whether its secret key is here.
    pub writable: bool,
    /// Whether its writer is known to have signed two histories.
    pub forked: bool,
    /// The proof file that shows the fork.
    #[serde(serialize_with = "super::json::optional_path")]
    pub fork_evidence: Option<PathBuf>,
    /// Its folder.
    #[serde(serialize_with = "super::json::path")]
    pub path: PathBuf,
    /// Whether it has a subscription.
    pub subscribed: bool,
    /// The blocks that the subscription keeps.
    pub wanted_blocks: Option<Interval>,
    /// The peers of the subscription.
    pub peers: Vec<PeerAddr>,
    /// The relays at which they can be found.
    #[serde(default)]
    pub relays: Vec<Address>,
    /// The size cap of the subscription.
    pub max_size: Option<u64>,
    /// If not empty, the only nodes that it is shared with.
    pub allow: Vec<NodeId>,
    /// Whether fetching has stopped for lack of room or a failing disk.
    pub paused: bool,
    /// What needs attention: a pause, a fork, damage, a writer that is behind, or a failing job.
    pub problem: Option<String>,
}

/// How far long work has come, in bytes. Both figures may be estimates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Progress {
    /// What is done.
    pub done: u64,
    /// What there is to do in all, or 0 if that is not known.
    pub total: u64,
}

/// The result of [`Feed::verify`](crate::Feed::verify) or [`Feed::repair`](crate::Feed::repair).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Verified {
    /// Whether no damage is left.
    pub intact: bool,
    /// Blocks that match their signed hashes.
    pub verified_blocks: u64,
    /// Blocks that do not, or that a read has dropped for that reason.
    pub damaged_blocks: u64,
    /// The first of those.
    pub first_damaged_block: Option<u64>,
    /// Tree nodes that are wrong and can be rebuilt.
    pub damaged_nodes: u64,
    /// Signatures that are wrong.
    pub damaged_signatures: u64,
    /// Damaged blocks that were fetched again.
    pub repaired_blocks: u64,
    /// Why the others were not.
    pub error: Option<String>,
}

/// The result of [`Feed::ship_once`](crate::Feed::ship_once).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shipped {
    /// The blocks that were appended.
    pub blocks: u64,
    /// The bytes in them.
    pub bytes: u64,
    /// The feed's length after them.
    pub length: u64,
    /// How many of the notices said that lines may be lost.
    pub possible_losses: u64,
}

/// The result of [`Node::import`](crate::Node::import).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Imported {
    /// The new feed.
    #[serde(flatten)]
    pub feed: FeedInfo,
    /// Blocks that the source's bitfield claims and its files do not prove. They are not held.
    pub unproven_blocks: u64,
}
