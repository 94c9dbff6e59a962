//! Counts what flows to and from each peer, and reports it.

use std::collections::HashSet;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;

use super::session::Session;
use super::{State, Swarm};
use crate::keys::DiscoveryKey;
use crate::node::replica::Replica;
use crate::node::{PeerInfo, SharedFeed};
use crate::replication::PeerId;
use crate::runs::Runs;

/// About how far back a rate looks.
const RATE_MEMORY: Duration = Duration::from_secs(2);

/// The traffic of one feed on one connection.
#[derive(Default)]
pub(super) struct Flow {
    pub received: Rate,
    pub sent: Rate,
    pub last_error: Option<String>,
}

/// Bytes that fade exponentially, so that an idle feed needs no timer to read 0.
#[derive(Default)]
pub(super) struct Rate(Option<(f64, Instant)>);

impl Rate {
    pub fn add(&mut self, bytes: u64) {
        self.0 = Some((self.faded() + bytes as f64, Instant::now()));
    }

    fn per_second(&self) -> u64 {
        (self.faded() / RATE_MEMORY.as_secs_f64()) as u64
    }

    fn faded(&self) -> f64 {
        self.0
            .map_or(0.0, |(bytes, at)| bytes * (-at.elapsed().div_duration_f64(RATE_MEMORY)).exp())
    }
}

impl Swarm {
    pub(super) fn note(&self, peer: PeerId, feed: DiscoveryKey, change: impl FnOnce(&mut Flow)) {
        if let Some(session) = self.state.lock().sessions.get_mut(&peer) {
            change(session.flows.entry(feed).or_default());
        }
    }

    /// The connected peers, then the addresses that are dialled in vain.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let state = self.state.lock();
        let connected = state.sessions.values().map(|session| {
            let connection = &session.peer.connection;
            let shared = state.shared_feeds(session);
            let (bytes_sent, bytes_received) = connection.traffic();
            PeerInfo {
                id: Some(connection.id()),
                connected: true,
                outbound: connection.is_outbound(),
                agent: session.hello.as_ref().map(|(_, agent)| agent.clone()),
                feeds: shared.len(),
                shared,
                rtt_ms: Some(connection.rtt().as_micros() as f64 / 1000.0),
                bytes_sent,
                bytes_received,
                requests_served: session.peer.requests_served.load(Relaxed),
                bytes_served: session.peer.bytes_served.load(Relaxed),
                ..PeerInfo::unconnected(connection.address().into(), None)
            }
        });
        let dialled = state.dials.iter().filter(|(_, dial)| dial.peer.is_none());
        connected
            .chain(
                dialled.map(|(address, dial)| {
                    PeerInfo::unconnected(address.clone(), dial.error.clone())
                }),
            )
            .collect()
    }

    /// How many other nodes hold `length` blocks durably, and a figure that grows as peers fetch.
    pub fn replicas_of(&self, replica: &Replica, length: u64) -> (usize, u64) {
        let state = self.state.lock();
        let (mut whole, mut progress) = (HashSet::new(), 0);
        for peer in state.scheduler.peers_of(replica.id) {
            let (Some(copy), Some(session)) =
                (state.scheduler.remote_copy(peer, replica.id), state.sessions.get(&peer))
            else {
                continue;
            };
            whole.extend(
                Some(session.peer.connection.id())
                    .filter(|&id| id != self.id && copy.durable >= length),
            );
            progress += copy.held;
        }
        (whole.len(), progress)
    }

    /// Those of `blocks` that no connected peer claims to have.
    pub fn unavailable(&self, feed: DiscoveryKey, blocks: Runs) -> Runs {
        self.state.lock().scheduler.unavailable(feed, blocks)
    }
}

impl State {
    fn shared_feeds(&self, session: &Session) -> Vec<SharedFeed> {
        let shared = session.shares.keys().filter_map(|&feed| {
            let copy = self.scheduler.remote_copy(session.peer.id, feed)?;
            let tracked = self.feeds.get(&feed)?;
            let flow = session.flows.get(&feed);
            Some(SharedFeed {
                name: tracked.replica.settings.name(),
                key: tracked.replica.settings.key,
                length: copy.length,
                lag: tracked.summary.length.saturating_sub(copy.held),
                durable: copy.durable >= tracked.summary.length,
                download_rate: flow.map_or(0, |flow| flow.received.per_second()),
                upload_rate: flow.map_or(0, |flow| flow.sent.per_second()),
                last_error: flow.and_then(|flow| flow.last_error.clone()),
            })
        });
        let mut shared: Vec<_> = shared.collect();
        shared.sort_by(|a, b| (&a.name, a.key).cmp(&(&b.name, b.key)));
        shared
    }
}
