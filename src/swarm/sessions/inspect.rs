//! Counts what flows to and from each peer, and reports it.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use super::flow::Flow;
use super::shared::Sessions;
use super::table::{OpenFeed, Session, SessionTable, Share};
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::replication::PeerId;
use crate::report::{PeerInfo, SharedFeed};
use crate::runs::Runs;
use crate::swarm::peer::Peer;

/// How far the peers of a feed have come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Copies {
    /// The other nodes that hold all the blocks durably.
    pub whole: usize,
    /// Grows as peers fetch.
    pub blocks_held: u64,
}

impl Sessions {
    /// The peers that have said hello.
    pub fn joined(&self) -> Vec<Arc<Peer>> {
        self.lock().joined_peers()
    }

    /// How many proofs for `feed` have not verified since it was opened.
    pub fn rejections(&self, feed: DiscoveryKey) -> u64 {
        self.lock().feeds.get(&feed).map_or(0, |open| open.rejections)
    }

    /// Whether any connected peer shares `feed`.
    pub fn is_shared(&self, feed: DiscoveryKey) -> bool {
        !self.lock().scheduler.peers_of(feed).is_empty()
    }

    /// Whether any connected peer has told a head of `feed` that verifies.
    pub fn is_heard(&self, feed: DiscoveryKey) -> bool {
        let table = self.lock();
        let is_heard = |peer| {
            matches!(
                table.share(peer, feed),
                Some(Share::Heard | Share::Confirming { was_heard: true })
            )
        };
        table.scheduler.peers_of(feed).into_iter().any(is_heard)
    }

    /// The last request for `feed` that a connected peer failed, if there is one.
    pub fn last_error(&self, feed: DiscoveryKey) -> Option<String> {
        self.lock()
            .sessions
            .values()
            .find_map(|session| session.flows.get(&feed)?.last_error.clone())
    }

    /// All that has arrived on the connections that share `feed`, whichever feed it was for.
    pub fn bytes_from_peers_of(&self, feed: DiscoveryKey) -> u64 {
        let table = self.lock();
        let received = |peer| Some(table.sessions.get(&peer)?.peer.connection.traffic().1);
        table.scheduler.peers_of(feed).into_iter().filter_map(received).sum()
    }

    /// The open feed with this discovery key.
    pub fn replica(&self, feed: DiscoveryKey) -> Option<Arc<Replica>> {
        self.lock().replica(feed)
    }

    /// Those of `blocks` that no connected peer claims to have.
    pub fn unavailable(&self, feed: DiscoveryKey, blocks: Runs) -> Runs {
        self.lock().scheduler.unavailable(feed, blocks)
    }

    /// The blocks that this copy or all its peers have given up, and that no peer offers.
    pub fn gone(&self, feed: DiscoveryKey) -> Runs {
        self.lock().scheduler.gone(feed)
    }

    /// The run of [`Self::gone`] blocks from `block` on.
    pub fn gone_from(&self, feed: DiscoveryKey, block: u64) -> Option<Range<u64>> {
        let scheduler = &self.lock().scheduler;
        // The common case, and far cheaper to find out.
        if !scheduler.holders(feed, Some(block)).is_empty() {
            return None;
        }
        scheduler.gone(feed).run_at(block).map(|run| block..run.end)
    }

    /// One past the last block that any peer has given up. If a map or a folder lacks something
    /// for a version before that, and no peer offers it, then it has been pruned.
    pub fn peers_horizon(&self, feed: DiscoveryKey) -> u64 {
        self.lock().scheduler.horizon(feed)
    }

    pub fn given_up_by_any(&self, feed: DiscoveryKey) -> Runs {
        self.lock().scheduler.given_up_by_any(feed)
    }

    pub fn peers_length(&self, feed: DiscoveryKey) -> u64 {
        self.lock().scheduler.peers_length(feed)
    }

    /// Whether a map or a folder lacks blocks that its peers may have pruned.
    pub fn waits_for_pruned(&self, replica: &Replica) -> bool {
        let horizon = if replica.has_versions() { self.peers_horizon(replica.id()) } else { 0 };
        horizon > 0
            && !self
                .unavailable(replica.id(), replica.missing().within(0..horizon).collect())
                .is_empty()
    }

    /// How far the peers are with the first `length` blocks of `feed`.
    pub fn copies(&self, feed: DiscoveryKey, length: u64) -> Copies {
        let table = self.lock();
        let (mut whole, mut blocks_held) = (HashSet::new(), 0);
        for (&peer, session) in &table.sessions {
            let Some(copy) = table.scheduler.remote_copy(peer, feed) else { continue };
            let id = session.peer.connection.id();
            if id != table.local.id && copy.stored >= length {
                whole.insert(id);
            }
            blocks_held += copy.held;
        }
        Copies { whole: whole.len(), blocks_held }
    }
}

impl SessionTable {
    pub fn update_flow(
        &mut self,
        peer: PeerId,
        feed: DiscoveryKey,
        change: impl FnOnce(&mut Flow),
    ) {
        if let Some(session) = self.sessions.get_mut(&peer) {
            change(session.flows.entry(feed).or_default());
        }
    }

    pub fn count_rejection(&mut self, feed: DiscoveryKey) {
        if let Some(open) = self.feeds.get_mut(&feed) {
            open.rejections += 1;
        }
    }

    pub fn connected_peers(&self) -> Vec<PeerInfo> {
        self.sessions.values().map(|session| self.describe(session)).collect()
    }

    fn describe(&self, session: &Session) -> PeerInfo {
        let connection = &session.peer.connection;
        let mut shared: Vec<_> =
            session.shares.keys().filter_map(|&feed| self.describe_share(session, feed)).collect();
        shared.sort_by(|a, b| (&a.name, a.key).cmp(&(&b.name, b.key)));
        let (bytes_sent, bytes_received) = connection.traffic();
        let (requests_served, bytes_served) = session.peer.served();
        PeerInfo {
            id: Some(connection.id()),
            connected: true,
            path: Some(session.peer.path()),
            punch_error: session.peer.punch_error.lock().clone(),
            outbound: connection.is_outbound(),
            agent: session.hello.as_ref().map(|hello| hello.agent.clone()),
            feeds: shared.len(),
            shared,
            rtt_ms: Some(connection.rtt().as_micros() as f64 / 1000.0),
            bytes_sent,
            bytes_received,
            requests_served,
            bytes_served,
            ..PeerInfo::unconnected(connection.address().into(), None)
        }
    }

    fn describe_share(&self, session: &Session, feed: DiscoveryKey) -> Option<SharedFeed> {
        let copy = self.scheduler.remote_copy(session.peer.id, feed)?;
        let OpenFeed { replica, summary, .. } = self.feeds.get(&feed)?;
        let flow = session.flows.get(&feed);
        Some(SharedFeed {
            name: replica.settings().name(),
            key: replica.settings().key(),
            length: copy.length,
            lag: copy.lag,
            durable: copy.stored >= summary.length,
            download_rate: flow.map_or(0, |flow| flow.received.per_second()),
            upload_rate: flow.map_or(0, |flow| flow.sent.per_second()),
            last_error: flow.and_then(|flow| flow.last_error.clone()),
        })
    }
}
