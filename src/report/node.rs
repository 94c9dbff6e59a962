//! Reports on a whole node.

use std::net::SocketAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::feed::FeedInfo;
use super::job::Job;
use super::network::{Nat, RelayStatus};
use super::peer::PeerInfo;
use crate::keys::Key;
use crate::names::NodeId;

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
    #[serde(serialize_with = "super::json::path")]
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
    /// All standing work: what fails, then what waits, then the rest.
    #[serde(default)]
    pub jobs: Vec<Job>,
    /// What kind of NAT this host is behind, as far as its relays and peers show.
    #[serde(default)]
    pub nat: Nat,
    /// What it has done as a relay, if it is one.
    #[serde(default)]
    pub relay: Option<RelayStatus>,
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

impl Problem {
    pub(crate) fn of(feed: FeedInfo) -> Option<Self> {
        Some(Self { name: feed.name, key: feed.key, problem: feed.problem? })
    }
}
