//! Accepts connections, and keeps a flood of them from shutting out honest peers.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::Semaphore;
use tracing::{debug, info};

use super::session::Peer;
use super::{State, Swarm};
use crate::net::Goodbye;

const MAX_HANDSHAKES: usize = 256;
/// Above this many handshakes, a peer must first prove that its address is not forged.
const MAX_UNPROVEN_HANDSHAKES: usize = 32;

impl Swarm {
    pub async fn listen(self: Arc<Self>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = self.endpoint.accept().await {
            let is_busy =
                MAX_HANDSHAKES - handshakes.available_permits() >= MAX_UNPROVEN_HANDSHAKES;
            let permit = handshakes
                .clone()
                .try_acquire_owned()
                .ok()
                .filter(|_| !is_busy || incoming.is_validated());
            let Some(permit) = permit else {
                incoming.defer();
                continue;
            };
            let swarm = self.clone();
            self.tasks.spawn(async move {
                match incoming.handshake().await {
                    Ok(connection) => {
                        let (peer, address) = (connection.id(), connection.address());
                        if let Err(reason) = swarm.admit(connection) {
                            info!(
                                peer = peer.to_string(),
                                address = %address,
                                reason = reason.to_string(),
                                "peer refused"
                            );
                        }
                    }
                    Err(error) => debug!(error = error.to_string(), "handshake failed"),
                }
                drop(permit);
            });
        }
    }
}

impl State {
    /// If `limit` inbound connections are open, closes the oldest that shares no feed, or else
    /// one from the host that has the most. Fails if that would not be fairer to `newcomer`.
    pub(super) fn make_room(&mut self, newcomer: &Peer, limit: usize) -> Result<(), Goodbye> {
        let inbound =
            self.sessions.values().filter(|session| !session.peer.connection.is_outbound());
        let inbound: Vec<_> =
            inbound.filter(|session| session.peer.reason.get().is_none()).collect();
        if inbound.len() < limit {
            return Ok(());
        }
        let host = |peer: &Peer| peer.connection.address().ip();
        let mut crowd = HashMap::<_, usize>::new();
        inbound.iter().for_each(|session| *crowd.entry(host(&session.peer)).or_default() += 1);
        let crowd_of = |peer: &Peer| crowd.get(&host(peer)).copied().unwrap_or(0);

        let ranked = inbound.iter().map(|session| {
            let is_stranger = !session.shares.values().any(|share| share.is_open());
            ((is_stranger, crowd_of(&session.peer), Reverse(session.since)), &session.peer)
        });
        match ranked.max_by_key(|&(rank, _)| rank) {
            Some(((is_stranger, crowd, _), victim))
                if is_stranger || crowd > crowd_of(newcomer) + 1 =>
            {
                victim.dismiss(Goodbye::Full);
                Ok(())
            }
            _ => Err(Goodbye::Full),
        }
    }
}
