//! Tells the peers of a feed of each other, and passes on the steps of their punches.

use std::net::SocketAddr;
use std::sync::Arc;

use super::table::{OpenFeed, Session, SessionTable};
use crate::keys::DiscoveryKey;
use crate::names::NodeId;
use crate::net::{Control, ListedPeer, MAX_PEERS, Party, Punch, Purpose, Step};
use crate::replication::PeerId;
use crate::swarm::peer::Peer;

/// Others can cause these messages, and must not be able to fill a peer's outbox with them.
const MAX_QUEUED_PUNCHES: usize = 1 << 10;
/// The most nodes that one peer is remembered to know.
const MAX_INTRODUCIBLE: usize = 1 << 10;

impl SessionTable {
    /// Tells `newcomer` of the feed's other peers that have agreed to be named.
    pub(super) fn introduce(&mut self, newcomer: PeerId, feed: DiscoveryKey) {
        let others = self.scheduler.peers_of(feed).into_iter().filter(|&other| other != newcomer);
        let listed = others.filter_map(|other| listing(self.sessions.get(&other)?, feed));
        let peers = fastrand::choose_multiple(listed, MAX_PEERS);
        if !peers.is_empty() {
            self.send(newcomer, Control::Peers { feed, peers });
        }
    }

    pub fn note_introducible(&mut self, introducer: PeerId, id: NodeId) {
        if let Some(Session { introducible, .. }) = self.sessions.get_mut(&introducer) {
            if introducible.len() >= MAX_INTRODUCIBLE {
                introducible.clear();
            }
            introducible.insert(id);
        }
    }

    /// A peer that may pass a punch on to `id`, and that can tell where this node is.
    pub fn introducer_of(&self, id: NodeId) -> Option<Arc<Peer>> {
        let willing = self.sessions.values().filter(|session| {
            session.is_live() && session.introducible.contains(&id) && knows_punching(session)
        });
        fastrand::choose_multiple(willing, 1).pop().map(|session| session.peer.clone())
    }

    /// Passes a step on to the node `to`, if both share a feed with this one. A call reaches only
    /// a node that would be named to the caller anyway.
    pub fn pass_on(&mut self, from: &Peer, to: NodeId, Punch { ticket, step, .. }: Punch) {
        let Some(sender) = self.sessions.get(&from.id) else { return };
        let is_call = matches!(step, Step::Call(_));
        let receiver = self.sessions.values().rev().find(|receiver| {
            let may_pass = |feed: &DiscoveryKey| {
                let is_open = |it: &Session| it.shares.get(feed).is_some_and(|it| it.is_open());
                is_open(sender) && is_open(receiver) && (!is_call || self.is_named(receiver, *feed))
            };
            receiver.peer.connection.id() == to
                && receiver.is_live()
                && knows_punching(receiver)
                && sender.shares.keys().any(may_pass)
        });
        let (peer, party, step) = match receiver {
            Some(receiver) => (receiver.peer.id, Party::From(from.connection.id()), step),
            None if is_call => (from.id, Party::From(to), Step::Declined),
            None => return,
        };
        self.send_punch(peer, Punch { ticket, party, step });
    }

    /// Drops the step if the peer is far behind, and the punch then times out.
    pub fn send_punch(&mut self, peer: PeerId, punch: Punch) {
        if self.sessions.get(&peer).is_some_and(|session| session.outbox.len() < MAX_QUEUED_PUNCHES)
        {
            self.send(peer, Control::Punch(punch.into()));
        }
    }

    /// Whether `peer` may have told others of this node.
    pub fn shares_public_feed(&self, peer: PeerId) -> bool {
        let mut shares = self.sessions.get(&peer).into_iter().flat_map(|session| &session.shares);
        shares.any(|(&feed, share)| share.is_open() && self.is_public(feed))
    }

    /// Whether the peers of `feed` are told of each other.
    pub(super) fn is_public(&self, feed: DiscoveryKey) -> bool {
        let is_open_to_all = |open: &OpenFeed| open.replica.settings().allowed().is_empty();
        self.listed_port != 0 && self.feeds.get(&feed).is_some_and(is_open_to_all)
    }

    fn is_named(&self, session: &Session, feed: DiscoveryKey) -> bool {
        session.listed.contains_key(&feed) && self.is_public(feed)
    }
}

/// A peer behind a relay has no address to pass on.
fn listing(session: &Session, feed: DiscoveryKey) -> Option<ListedPeer> {
    let connection = &session.peer.connection;
    let (address, port) = (connection.direct_address()?, *session.listed.get(&feed)?);
    let was_dialled = connection.is_outbound()
        && connection.purpose() != Purpose::Punch
        && !connection.has_moved();
    // The port that we dialled is the one that works, whatever lies between.
    let port = if was_dialled { address.port() } else { port };
    Some(ListedPeer {
        id: connection.id(),
        address: SocketAddr::new(address.ip(), port),
        is_introducible: !was_dialled && knows_punching(session),
    })
}

fn knows_punching(session: &Session) -> bool {
    session.peer.sees_us_at.lock().is_some()
}
