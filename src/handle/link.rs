//! The link that others fetch a feed from this node with.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use super::feed::Feed;
use crate::names::{Address, Link};

impl Feed {
    /// A link with which others can fetch the feed from this node.
    ///
    /// It names the config's `advertise` addresses, or else the listening address. For a
    /// wildcard address, that is the first interface that is up.
    pub fn link(&self) -> Link {
        let local = &self.swarm().local;
        if !local.config().advertise.is_empty() {
            return Link::new(self.key(), local.config().advertise.clone());
        }
        let address = match local.endpoint.local_addr().or(local.config().listen.literal()) {
            Some(address) if address.ip().is_unspecified() => {
                SocketAddr::new(own_ip(address.is_ipv6()), address.port()).into()
            }
            Some(address) => Address::from(address),
            None => local.config().listen.clone(),
        };
        Link::new(self.key(), Some(address).filter(Address::has_port))
    }
}

fn own_ip(allow_ipv6: bool) -> IpAddr {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let usable = interfaces.filter(|interface| {
        interface.is_oper_up() && !interface.is_loopback() && !interface.is_link_local()
    });
    let ips = usable.map(|interface| interface.ip()).filter(|ip| allow_ipv6 || ip.is_ipv4());
    ips.min_by_key(IpAddr::is_ipv6).unwrap_or(Ipv4Addr::LOCALHOST.into())
}
