//! Which feeds are shared on which connection.

use std::ops::Range;
use std::sync::Arc;

use tracing::info;

use super::table::{Session, SessionTable, Share};
use crate::home::Replica;
use crate::keys::{DiscoveryKey, Key};
use crate::net::Control;
use crate::replication::{Outcome, PeerId, Report};
use crate::swarm::peer::{Outgoing, Peer};

/// Strangers can cause refusals, so few of those are queued. The peer offers again later.
const MAX_QUEUED_REFUSALS: usize = 1 << 10;
/// Lists of peers are the only large messages in the outbox.
const MAX_QUEUED_INTRODUCTIONS: usize = 1 << 14;

impl SessionTable {
    pub fn share(&self, peer: PeerId, feed: DiscoveryKey) -> Option<Share> {
        self.sessions.get(&peer)?.shares.get(&feed).copied()
    }

    /// The feed, if this peer has proven that it knows its key.
    pub fn shared_replica(&self, peer: PeerId, feed: DiscoveryKey) -> Option<Arc<Replica>> {
        self.share(peer, feed).filter(|share| share.is_open()).and_then(|_| self.replica(feed))
    }

    /// The peers that were offered `feed`, and have not refused it.
    pub fn willing_peers(&self, feed: DiscoveryKey) -> Vec<Arc<Peer>> {
        let is_willing = |session: &&Session| {
            session.shares.get(&feed).is_some_and(|&share| share != Share::Refused)
        };
        self.sessions.values().filter(is_willing).map(|session| session.peer.clone()).collect()
    }

    /// The peers that claim `block` of `feed`, or any block if there is none. The nearest is first.
    pub fn holders(&self, feed: DiscoveryKey, block: Option<u64>) -> Vec<Arc<Peer>> {
        let holders = self.scheduler.holders(feed, block).into_iter();
        let mut peers: Vec<_> =
            holders.filter_map(|id| Some(self.sessions.get(&id)?.peer.clone())).collect();
        peers.sort_by_cached_key(|peer| peer.connection.rtt());
        peers
    }

    /// Whether it is our own allowlist that keeps `peer` from `feed`.
    pub fn is_barred(&self, peer: PeerId, feed: DiscoveryKey) -> bool {
        self.sessions.get(&peer).is_some_and(|session| session.barred.contains(&feed))
    }

    /// Whether earlier messages to `peer` still wait to be sent.
    pub fn is_backed_up(&self, peer: PeerId) -> bool {
        self.sessions.get(&peer).is_some_and(|session| session.outbox.len() > 1)
    }

    /// Notes one more address that `feed` is wanted from and that leads to `peer`.
    pub fn add_dialled(&mut self, peer: PeerId, feed: DiscoveryKey) {
        if let Some(session) = self.sessions.get_mut(&peer) {
            *session.dialled.entry(feed).or_default() += 1;
        }
    }

    /// Undoes [`Self::add_dialled`]. Returns whether no such address is left.
    pub fn remove_dialled(&mut self, peer: PeerId, feed: DiscoveryKey) -> bool {
        let Some(session) = self.sessions.get_mut(&peer) else { return true };
        match session.dialled.get_mut(&feed) {
            Some(count @ 2..) => *count -= 1,
            _ => _ = session.dialled.remove(&feed),
        }
        !session.dialled.contains_key(&feed)
    }

    /// Sends `Open`, unless the feed is shared already or this peer may not have it.
    pub fn offer(&mut self, peer: PeerId, feed: DiscoveryKey) {
        let Some(replica) = self.replica(feed) else { return };
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        if !is_allowed(session, &replica) {
            self.set_share(peer, feed, Some(Share::Refused));
        } else if !session.shares.get(&feed).is_some_and(|share| share.is_open()) {
            let port = if replica.settings().allowed().is_empty() { self.listed_port } else { 0 };
            let capability = session.peer.connection.capability(&replica.store().key());
            self.send(peer, Control::Open { feed, capability, port });
            self.set_share(peer, feed, Some(Share::Offered));
        }
    }

    pub fn handle_open(
        &mut self,
        peer: &Peer,
        feed: DiscoveryKey,
        proven_key: Option<Key>,
        port: u16,
    ) {
        let replica = self.replica(feed);
        let Some(session) = self.sessions.get_mut(&peer.id) else { return };
        session.was_used = true;
        let queued = session.outbox.len();
        let proven = replica.filter(|replica| proven_key == Some(replica.store().key()));
        let Some(replica) = proven.filter(|replica| is_allowed(session, replica)) else {
            if queued < MAX_QUEUED_REFUSALS {
                self.send(peer.id, Control::Close { feed });
            }
            return;
        };
        match self.share(peer.id, feed) {
            Some(share) if share.is_open() => return,
            Some(Share::Offered) => {}
            _ => self.offer(peer.id, feed),
        }
        peer.connection.trust();
        peer.has_proven_a_key.cancel();
        self.set_share(peer.id, feed, Some(Share::Open));
        self.scheduler.handle_open(peer.id, feed);
        if let Some(session) = self.sessions.get_mut(&peer.id) {
            match port {
                0 => session.listed.remove(&feed),
                _ => session.listed.insert(feed, port),
            };
        }
        if self.is_public(feed) && queued < MAX_QUEUED_INTRODUCTIONS {
            self.introduce(peer.id, feed);
        }
        if let Some(fork) = replica.store().fork() {
            self.send(peer.id, Control::Forked { feed, fork });
        }
    }

    pub fn handle_close(&mut self, peer: &Peer, feed: DiscoveryKey) {
        let Some(share) = self.share(peer.id, feed) else { return };
        self.scheduler.handle_close(peer.id, feed);
        let was_dialled =
            self.sessions.get(&peer.id).is_some_and(|session| session.dialled.contains_key(&feed));
        if !was_dialled {
            return self.set_share(peer.id, feed, None);
        }
        peer.refusals.send_replace(());
        self.set_share(peer.id, feed, Some(Share::Refused));
        // The peer may only have lost its own interest, and still be willing to serve.
        if share == Share::Heard {
            self.offer(peer.id, feed);
        }
    }

    pub fn stop_sharing(&mut self, peer: PeerId, feed: DiscoveryKey) {
        if self.share(peer, feed).is_some_and(|share| share != Share::Refused) {
            self.send(peer, Control::Close { feed });
        }
        self.set_share(peer, feed, None);
        self.scheduler.handle_close(peer, feed);
    }

    /// Whether blocks that `peer` pushed should be stored.
    pub fn handle_push(&mut self, peer: PeerId, feed: DiscoveryKey, blocks: Range<u64>) -> bool {
        self.scheduler.handle_push(peer, feed, blocks)
    }

    /// Takes in what a peer says of its copy. `outcome` is that of storing the head that it sent.
    pub fn handle_report(
        &mut self,
        peer: PeerId,
        feed: DiscoveryKey,
        mut report: Report,
        outcome: Outcome,
    ) {
        if outcome == Outcome::Failed {
            report.length = 0;
        }
        self.scheduler.handle_report(peer, feed, &report);
        self.note_delivery(peer, feed);
        if let Some(replica) = self.replica(feed).filter(|_| outcome != Outcome::Failed) {
            self.note_supplier(peer, &replica);
        }
        self.notify(feed);
        if outcome == Outcome::Failed {
            // Only a consistency proof or a push may have been wrong, and the head with it right.
            self.confirm_head(peer, feed);
        } else if self.share(peer, feed) == Some(Share::Open) {
            self.set_share(peer, feed, Some(Share::Heard));
        }
    }

    /// Asks a peer for its newest head. Its share is not `Heard` until it has answered.
    pub fn confirm_head(&mut self, peer: PeerId, feed: DiscoveryKey) {
        let (Some(session), Some(replica)) = (self.sessions.get(&peer), self.replica(feed)) else {
            return;
        };
        let Some(before @ (Share::Open | Share::Heard)) = self.share(peer, feed) else { return };
        session.peer.request(Outgoing::ConfirmHead(replica));
        self.set_share(peer, feed, Some(Share::Confirming { was_heard: before == Share::Heard }));
    }

    pub fn finish_confirming(&mut self, peer: &Peer, feed: DiscoveryKey, outcome: Outcome) {
        if let Some(Share::Confirming { was_heard }) = self.share(peer.id, feed)
            && !peer.connection.is_closed()
        {
            let is_heard = was_heard || outcome == Outcome::Stored;
            self.set_share(peer.id, feed, Some(if is_heard { Share::Heard } else { Share::Open }));
        }
    }

    fn note_delivery(&self, peer: PeerId, feed: DiscoveryKey) -> Option<()> {
        let id = self.sessions.get(&peer)?.peer.connection.id();
        let copy = self.scheduler.remote_copy(peer, feed).filter(|_| id != self.local.id)?;
        self.replica(feed)?.deliveries().report(id, copy.delivered);
        Some(())
    }

    fn set_share(&mut self, peer: PeerId, feed: DiscoveryKey, share: Option<Share>) {
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        let old = match share {
            Some(share) => session.shares.insert(feed, share),
            None => {
                session.flows.remove(&feed);
                session.listed.remove(&feed);
                session.shares.remove(&feed)
            }
        };
        if old != share {
            self.notify(feed);
        }
    }
}

/// Whether a feed's allowlist lets a peer in. A refusal is logged once for each connection.
fn is_allowed(session: &mut Session, replica: &Replica) -> bool {
    let connection = &session.peer.connection;
    if replica.settings().allows(connection.id()) {
        session.barred.remove(&replica.id());
        return true;
    }
    if session.barred.insert(replica.id()) {
        info!(
            feed = replica.label(),
            peer = connection.id().to_string(),
            address = %connection.address(),
            reason = "the feed's allowlist does not name this identity",
            "feed refused"
        );
    }
    false
}
