//! Which feeds are shared on which connection.

use super::State;
use crate::keys::{DiscoveryKey, Key};
use crate::net::{Control, Goodbye};
use crate::replication::PeerId;

/// Enough for an offer of every feed that a node can hold. A peer that lets more pile up is
/// not reading.
const MAX_OUTBOX: usize = 1 << 17;
/// Strangers can cause refusals, so fewer of those are queued. The peer offers again later.
const MAX_QUEUED_REFUSALS: usize = 1 << 10;
/// Lists of peers are the only large messages in the outbox.
const MAX_QUEUED_INTRODUCTIONS: usize = 1 << 14;

/// The state of one feed on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Share {
    /// We sent `Open`, and have no reply.
    Offered,
    /// The peer sent `Close`, and we mean to offer again.
    Refused,
    /// Both sent `Open`, and we have no verified head from the peer yet.
    Open,
    /// We are asking whether the head that we heard is still the newest.
    Confirming,
    Heard,
}

impl Share {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Open | Self::Confirming | Self::Heard)
    }
}

impl State {
    pub(super) fn share(&self, peer: PeerId, feed: DiscoveryKey) -> Option<Share> {
        self.sessions.get(&peer)?.shares.get(&feed).copied()
    }

    pub(super) fn set_share(&mut self, peer: PeerId, feed: DiscoveryKey, share: Option<Share>) {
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

    pub(super) fn send(&mut self, peer: PeerId, message: Control) {
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        if session.outbox.len() >= MAX_OUTBOX {
            return session.peer.dismiss(Goodbye::Protocol);
        }
        session.outbox.push_back(message);
        session.peer.wake.notify_one();
    }

    /// Sends `Open`, unless the feed is shared already or this peer may not have it.
    pub(super) fn offer(&mut self, peer: PeerId, feed: DiscoveryKey) {
        let (Some(session), Some(replica)) = (self.sessions.get(&peer), self.replica(feed)) else {
            return;
        };
        let connection = &session.peer.connection;
        if !replica.settings.allows(connection.id()) {
            self.set_share(peer, feed, Some(Share::Refused));
        } else if !self.share(peer, feed).is_some_and(Share::is_open) {
            let port = if replica.settings.allowed().is_empty() { self.listed_port } else { 0 };
            self.send(
                peer,
                Control::Open {
                    feed,
                    capability: connection.capability(&replica.store.key()),
                    port,
                },
            );
            self.set_share(peer, feed, Some(Share::Offered));
        }
    }

    /// `own_key` stands in for the key of a feed that is not here, so that the same work is
    /// done and the same refusal is sent whether or not it is.
    pub(super) fn handle_open(
        &mut self,
        peer: PeerId,
        feed: DiscoveryKey,
        capability: &[u8; 32],
        port: u16,
        own_key: Key,
    ) {
        let replica = self.replica(feed);
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        session.was_used = true;
        let (connection, queued) = (session.peer.connection.clone(), session.outbox.len());
        let is_proven = connection.accepts_capability(
            &replica.as_ref().map_or(own_key, |replica| replica.store.key()),
            capability,
        );
        let Some(replica) =
            replica.filter(|replica| is_proven && replica.settings.allows(connection.id()))
        else {
            if queued < MAX_QUEUED_REFUSALS {
                self.send(peer, Control::Close { feed });
            }
            return;
        };
        match self.share(peer, feed) {
            Some(share) if share.is_open() => return,
            Some(Share::Offered) => {}
            _ => self.offer(peer, feed),
        }
        connection.trust();
        self.set_share(peer, feed, Some(Share::Open));
        self.scheduler.handle_open(peer, feed);
        if let Some(session) = self.sessions.get_mut(&peer) {
            match port {
                0 => session.listed.remove(&feed),
                _ => session.listed.insert(feed, port),
            };
        }
        let is_public = self.listed_port != 0 && replica.settings.allowed().is_empty();
        if is_public && queued < MAX_QUEUED_INTRODUCTIONS {
            self.introduce(peer, feed);
        }
        if let Some(fork) = replica.store.fork() {
            self.send(peer, Control::Forked { feed, fork });
        }
    }

    pub(super) fn handle_close(&mut self, peer: PeerId, feed: DiscoveryKey) {
        let Some(share) = self.share(peer, feed) else { return };
        self.scheduler.handle_close(peer, feed);
        let mut dials = self
            .dials
            .values()
            .filter(|dial| dial.peer == Some(peer) && dial.feeds.contains_key(&feed));
        let Some(dial) = dials.next() else { return self.set_share(peer, feed, None) };
        dial.wake.notify_one();
        self.set_share(peer, feed, Some(Share::Refused));
        // The peer may only have lost its own interest, and still be willing to serve.
        if share == Share::Heard {
            self.offer(peer, feed);
        }
    }

    pub(super) fn stop_sharing(&mut self, peer: PeerId, feed: DiscoveryKey) {
        if self.share(peer, feed).is_some_and(|share| share != Share::Refused) {
            self.send(peer, Control::Close { feed });
        }
        self.set_share(peer, feed, None);
        self.scheduler.handle_close(peer, feed);
    }
}
