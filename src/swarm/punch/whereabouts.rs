//! Where this node might be reached, and where the other side of a punch is tried.

use std::net::SocketAddr;
use std::sync::Arc;

use super::attempt::Channel;
use crate::net::{MAX_CANDIDATES, Reachability, Scope, addresses_of, distance_to};
use crate::report::Nat;
use crate::swarm::local::LocalNode;
use crate::swarm::nat::{self, Sighting};
use crate::swarm::peer::Peer;
use crate::swarm::reachable::may_dial;
use crate::swarm::relay::Relays;
use crate::swarm::sessions::Sessions;

pub(super) struct Whereabouts {
    pub local: Arc<LocalNode>,
    pub sessions: Arc<Sessions>,
    pub relays: Arc<Relays>,
}

impl Whereabouts {
    /// Going by the relays and the direct peers.
    pub fn nat(&self) -> Nat {
        let mut sightings = self.relays.sightings();
        let peers = self.sessions.joined();
        sightings.extend(peers.iter().filter_map(|peer| sighting_by_peer(peer)));
        nat::judge(&self.local.endpoint, &sightings)
    }

    pub async fn reachability(&self, channel: &Channel) -> Reachability {
        let sighting = match channel.peer.connection.relay() {
            Some(relay) => self.relays.sighting_by(relay.id),
            None => sighting_by_peer(&channel.peer),
        };
        let (observer, observed) =
            (channel.peer.connection.address(), sighting.and_then(|it| it.seen_at));
        // Other observers may know more of a NAT, but it is this one that shows whether one is in the way.
        let mut nat = nat::judge(&self.local.endpoint, sighting.as_slice());
        if nat == Nat::ChangesPorts
            && let known @ (Nat::Cone | Nat::Symmetric) = self.nat()
        {
            nat = known;
        }
        let is_behind_nat = observed.is_some() && nat != Nat::None;
        let distance = if is_behind_nat { distance_to(observer).await } else { 0 };
        Reachability { observed, addresses: self.own_addresses(observer, observed), nat, distance }
    }

    /// Once a Linux router has had to move a port, it gives the new one to every later destination.
    /// The relay still sees the old one, and the newest direct peer sees the new.
    fn newest_sighting(&self, observed: SocketAddr) -> Option<SocketAddr> {
        let peers = self.sessions.joined().into_iter().rev();
        let mut sightings = peers.filter_map(|peer| sighting_by_peer(&peer)?.seen_at);
        sightings.find(|seen_at| seen_at.ip() == observed.ip() && *seen_at != observed)
    }

    /// Those that ports may have moved to or be forwarded from, and those of the interfaces.
    fn own_addresses(&self, observer: SocketAddr, observed: Option<SocketAddr>) -> Vec<SocketAddr> {
        let (endpoint, config) = (&self.local.endpoint, self.local.config());
        let outside = |port: u16| observed.map(|observed| SocketAddr::new(observed.ip(), port));
        let advertised = config.advertise.iter();
        let advertised = advertised.filter_map(|it| it.literal().or(outside(it.port())));
        let forwarded = endpoint.local_addr().and_then(|listener| outside(listener.port()));
        let interfaces = endpoint.local_addr_for(observer).map(addresses_of).unwrap_or_default();
        let moved = observed.and_then(|observed| self.newest_sighting(observed));
        let mut addresses = Vec::new();
        for address in moved.into_iter().chain(advertised).chain(forwarded).chain(interfaces) {
            if Some(address) != observed && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses.truncate(MAX_CANDIDATES);
        addresses
    }
}

fn sighting_by_peer(peer: &Peer) -> Option<Sighting> {
    let (observer, seen_at) = (peer.connection.direct_address()?, (*peer.sees_us_at.lock())?);
    Some(Sighting { observer, seen_at: Some(seen_at) })
}

/// The other side's private addresses are dialled only if it may be on the same network: it is behind
/// the same NAT, or what lies between is private too.
pub(super) fn targets(
    channel: &Channel,
    ours: &Reachability,
    theirs: &Reachability,
    hints: &[SocketAddr],
) -> Vec<SocketAddr> {
    let mut scope = Scope::of(channel.peer.connection.address().ip());
    if ours.observed.zip(theirs.observed).is_some_and(|(ours, theirs)| ours.ip() == theirs.ip()) {
        scope = scope.max(Scope::Private);
    }
    let named = theirs.observed.iter().chain(&theirs.addresses).copied();
    let mut targets: Vec<_> =
        named.filter(|&address| may_dial(address, scope)).chain(hints.iter().copied()).collect();
    targets.sort();
    targets.dedup();
    targets
}
