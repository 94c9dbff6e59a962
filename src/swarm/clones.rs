//! Notices hosts that have one identity, as after the cloning of a disk image.
//!
//! Such hosts cannot be told apart by an allowlist or a pinned address, and count as one replica.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::local::LocalNode;
use super::peer::Peer;
use crate::names::NodeId;
use crate::swarm::sessions::Sessions;

/// More than the time between two keep-alives.
const PROOF_OF_LIFE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);
const ADVICE: &str = "stop the copy, delete the file `identity` in its home, and start it again";

/// Two running processes that have proven the same identity.
pub(crate) struct SharedIdentity {
    pub id: NodeId,
    pub address: SocketAddr,
    /// `None` if the other is this node.
    pub other: Option<SocketAddr>,
}

impl SharedIdentity {
    /// Whether this node, or a peer that connected before `peer`, has its identity.
    pub(super) async fn of(peer: &Peer, local: &LocalNode, sessions: &Sessions) -> Option<Self> {
        let (id, address) = (peer.connection.id(), peer.connection.address());
        if id == local.id {
            return Some(Self { id, address, other: None });
        }
        // A node that was killed and restarted leaves a connection behind too, but a silent one.
        let earlier = sessions.lock().earlier_with_same_identity(peer);
        let count = |peer: &Peer| peer.connection.datagrams_received();
        let (own_count, counts) =
            (count(peer), earlier.iter().map(|other| count(other)).collect::<Vec<_>>());
        let is_alive =
            |peer: &Peer, before: u64| !peer.connection.is_closed() && count(peer) != before;
        let deadline = Instant::now() + PROOF_OF_LIFE;
        while !earlier.is_empty() && Instant::now() < deadline {
            tokio::time::sleep(POLL).await;
            let alive =
                earlier.iter().zip(&counts).find(|&(other, &before)| is_alive(other, before));
            if let Some((other, _)) = alive.filter(|_| is_alive(peer, own_count)) {
                return Some(Self { id, address, other: Some(other.connection.address()) });
            }
        }
        None
    }

    pub(super) fn log(&self) {
        warn!(
            peer = format!("{:.16}", self.id),
            address = %self.address,
            other = self.other.map_or("this node".into(), |other| other.to_string()),
            fix = ADVICE,
            "two hosts have one identity"
        );
    }
}

impl fmt::Display for SharedIdentity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let other = self.other.map_or("this node".into(), |other| other.to_string());
        write!(
            f,
            "{} has the same identity as {other}, as if it were a clone; {ADVICE}",
            self.address
        )
    }
}
