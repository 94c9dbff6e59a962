//! What a node reports. The field names are those of the command line's JSON.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize, Serializer};

use crate::error::Result;
use crate::keys::Key;
use crate::merkle::HashKind;
use crate::names::{Interval, NodeId, PeerAddr};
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
    /// Its hash function, once a head is known.
    pub hash: Option<HashKind>,
    /// The blocks under the newest verified head.
    pub length: u64,
    /// The bytes in those blocks.
    pub byte_length: u64,
    /// How many of those blocks are here.
    pub held_blocks: u64,
    /// Whether its secret key is here.
    pub writable: bool,
    /// Whether its writer is known to have signed two histories.
    pub forked: bool,
    /// The proof file that shows the fork.
    #[serde(serialize_with = "optional_path")]
    pub fork_evidence: Option<PathBuf>,
    /// Its folder.
    #[serde(serialize_with = "path")]
    pub path: PathBuf,
    /// Whether it has a subscription.
    pub subscribed: bool,
    /// The blocks that the subscription keeps.
    pub wanted_blocks: Option<Interval>,
    /// The peers of the subscription.
    pub peers: Vec<PeerAddr>,
    /// The size cap of the subscription.
    pub max_size: Option<u64>,
    /// If not empty, the only nodes that it is shared with.
    pub allow: Vec<NodeId>,
    /// Whether fetching has stopped for lack of room or a failing disk.
    pub paused: bool,
    /// What needs attention: a pause, a fork, damage, or a writer that is behind.
    pub problem: Option<String>,
}

/// A connection to a peer, or an address that cannot be reached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerInfo {
    /// The identity that the peer proved.
    pub id: Option<NodeId>,
    /// Where the peer is.
    pub address: PeerAddr,
    /// Whether the connection is open.
    pub connected: bool,
    /// Whether this node dialled.
    pub outbound: bool,
    /// The software that the peer says it runs, with control characters escaped.
    pub agent: Option<String>,
    /// The number of feeds that are shared.
    pub feeds: usize,
    /// Those feeds.
    pub shared: Vec<SharedFeed>,
    /// The round-trip time.
    pub rtt_ms: Option<f64>,
    /// The UDP bytes sent on this connection.
    pub bytes_sent: u64,
    /// The UDP bytes received on this connection.
    pub bytes_received: u64,
    /// The requests that this node has answered on this connection.
    pub requests_served: u64,
    /// The bytes of blocks and evidence that it has sent.
    pub bytes_served: u64,
    /// Why the peer cannot be reached.
    pub error: Option<String>,
}

/// A feed as one peer has it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SharedFeed {
    /// The feed's local name.
    pub name: Option<String>,
    /// The feed's key.
    pub key: Key,
    /// The length of the peer's newest head.
    pub length: u64,
    /// How many of the blocks under our newest head the peer lacks.
    pub lag: u64,
    /// Whether the peer reports all of those as on its disk.
    pub durable: bool,
    /// Bytes a second from the peer, over the last few seconds.
    pub download_rate: u64,
    /// Bytes a second to the peer, over the last few seconds.
    pub upload_rate: u64,
    /// The last request for blocks that failed, or the last proof that was rejected.
    pub last_error: Option<String>,
}

/// One result of [`Node::doctor`](crate::Node::doctor).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Finding {
    /// False for something that keeps data from moving.
    pub ok: bool,
    /// What was checked.
    pub subject: String,
    /// What was found, and what to do about it.
    pub detail: String,
}

/// A summary of a node.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Status {
    /// The version of feedmesh.
    pub version: String,
    /// The node's identity.
    pub id: NodeId,
    /// The node's home.
    #[serde(serialize_with = "path")]
    pub home: PathBuf,
    /// Whether the node serves and follows, as the daemon does.
    pub running: bool,
    /// The address that it listens on.
    pub listen: Option<SocketAddr>,
    /// The time since the home was opened.
    pub uptime_seconds: u64,
    /// The number of feeds.
    pub feeds: usize,
    /// The number of subscriptions.
    pub subscriptions: usize,
    /// The number of connected peers.
    pub peers: usize,
    /// What [`Node::peers`](crate::Node::peers) returns.
    pub connections: Vec<PeerInfo>,
    /// The bytes of blocks that were fetched and stored since the start.
    pub bytes_fetched: u64,
    /// The bytes of blocks and evidence that were sent since the start.
    pub bytes_served: u64,
    /// The proofs from peers that did not verify since the start.
    pub proofs_rejected: u64,
    /// The feeds that need attention.
    pub problems: Vec<Problem>,
}

/// A feed that needs attention.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Problem {
    /// The feed's local name.
    pub name: Option<String>,
    /// The feed's key.
    pub key: Key,
    /// What is wrong.
    pub problem: String,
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

impl PeerInfo {
    pub(crate) fn unconnected(address: PeerAddr, error: Option<String>) -> Self {
        Self {
            id: None,
            address,
            connected: false,
            outbound: true,
            agent: None,
            feeds: 0,
            shared: Vec::new(),
            rtt_ms: None,
            bytes_sent: 0,
            bytes_received: 0,
            requests_served: 0,
            bytes_served: 0,
            error,
        }
    }
}

impl Problem {
    pub(crate) fn of(feed: FeedInfo) -> Option<Self> {
        Some(Self { name: feed.name, key: feed.key, problem: feed.problem? })
    }
}

/// JSON cannot hold a path that is not UTF-8, and a report should not fail for that.
fn path<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    path.to_string_lossy().serialize(serializer)
}

fn optional_path<S: Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}
