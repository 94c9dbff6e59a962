//! Reports on a peer.

use serde::{Deserialize, Serialize};

use super::network::PeerPath;
use crate::keys::Key;
use crate::names::{NodeId, PeerAddr};

/// A connection to a peer, or an address that cannot be reached.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerInfo {
    /// The identity that the peer proved.
    pub id: Option<NodeId>,
    /// Where the peer is, or the relay that it is reached through.
    pub address: PeerAddr,
    /// How it is reached, if it is connected.
    #[serde(default)]
    pub path: Option<PeerPath>,
    /// Why a relayed connection has not become direct.
    #[serde(default)]
    pub punch_error: Option<String>,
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
    /// How many of the blocks under our newest head the peer lacks, and has not given up.
    pub lag: u64,
    /// Whether the peer reports all that we can give it as on its disk, or expired there.
    pub durable: bool,
    /// Bytes a second from the peer, over the last few seconds.
    pub download_rate: u64,
    /// Bytes a second to the peer, over the last few seconds.
    pub upload_rate: u64,
    /// The last request for blocks that failed, or the last proof that was rejected.
    pub last_error: Option<String>,
}

impl PeerInfo {
    pub(crate) fn unconnected(address: PeerAddr, error: Option<String>) -> Self {
        Self {
            id: None,
            address,
            path: None,
            punch_error: None,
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
