//! The link that others fetch a feed from this node with.

use std::net::{Ipv4Addr, SocketAddr};

use super::feed::Feed;
use crate::names::via::Via;
use crate::names::{Address, Link, PeerAddr};
use crate::net::addresses_of;

impl Feed {
    /// A link with which others can fetch the feed from this node.
    ///
    /// It names the config's `advertise` addresses, or else the listening address. For a wildcard
    /// address, that is the one of the default route. It also names the config's `relays`.
    /// It has the read key of an encrypted feed, if that is known here.
    pub fn link(&self) -> Link {
        self.link_with_interfaces(1)
    }

    /// Like [`Self::link`], with the addresses of up to `interfaces` for a wildcard address.
    pub(crate) fn link_with_interfaces(&self, interfaces: usize) -> Link {
        let (id, relays) = (self.swarm().local.id, self.swarm().relays.addresses_for_links());
        let direct = self.own_addresses(interfaces).into_iter().filter(Address::has_port);
        let mut link = Link::new(self.key(), direct);
        link.read_key = self.known_read_key();
        for relay in relays {
            link.peers.iter_mut().for_each(|peer: &mut PeerAddr| peer.id = Some(id));
            Via { id, relay }.add_to(&mut link.peers);
        }
        link
    }

    fn own_addresses(&self, interfaces: usize) -> Vec<Address> {
        let (endpoint, config) = (&self.swarm().local.endpoint, self.swarm().local.config());
        if !config.advertise.is_empty() {
            return config.advertise.clone();
        }
        let Some(bound) = endpoint.local_addr().or(config.listen.literal()) else {
            return vec![config.listen.clone()];
        };
        let mut addresses = addresses_of(bound);
        if addresses.is_empty() {
            addresses.push(SocketAddr::from((Ipv4Addr::LOCALHOST, bound.port())));
        }
        addresses.into_iter().take(interfaces).map(Address::from).collect()
    }
}
