//! This host's own addresses, and how far an address reaches.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

use if_addrs::{IfAddr, Interface};

/// Addresses for documentation, which only a default route leads to.
const ANYWHERE: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 2, 255)),
    IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 1)),
];

/// From where an address can be reached. The more private is the greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Scope {
    Public,
    Private,
    Host,
}

impl Scope {
    pub fn of(ip: IpAddr) -> Self {
        let is_private = match ip.to_canonical() {
            ip if ip.is_loopback() => return Self::Host,
            IpAddr::V4(ip) => ip.is_private() || ip.is_link_local() || is_carrier_grade(ip),
            IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
        };
        if is_private { Self::Private } else { Self::Public }
    }
}

/// The address that the system would send from to reach `remote`. Nothing is sent.
pub(crate) fn source_for(remote: IpAddr) -> Option<IpAddr> {
    let any = if remote.is_ipv4() { IpAddr::from([0; 4]) } else { IpAddr::from([0; 16]) };
    let socket = UdpSocket::bind((any, 0)).ok()?;
    socket.connect((remote, 9)).ok()?;
    Some(socket.local_addr().ok()?.ip())
}

/// Where other hosts may reach a socket that is bound to `bound`, the likeliest first: IPv4 before
/// IPv6, then the interface of the default route, then a public address before a private one.
pub(crate) fn addresses_of(bound: SocketAddr) -> Vec<SocketAddr> {
    if !bound.ip().is_unspecified() {
        return vec![bound];
    }
    let routed = ANYWHERE.map(source_for);
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let usable = interfaces.filter(|interface| {
        let is_up = interface.is_oper_up() || routed.contains(&Some(interface.ip()));
        is_up && !interface.is_loopback() && !interface.is_link_local()
    });
    let mut ips: Vec<_> = usable.map(|interface| interface.ip()).collect();
    ips.retain(|ip| bound.is_ipv6() || ip.is_ipv4());
    let is_routed = |ip: IpAddr| routed.contains(&Some(ip));
    // On a host whose only route out is IPv6, a bridge's IPv4 address reaches nobody.
    let prefers_ipv6 = routed[0].is_none() && routed[1].is_some();
    ips.sort_by_key(|&ip| (ip.is_ipv6() != prefers_ipv6, !is_routed(ip), Scope::of(ip)));
    ips.into_iter().map(|ip| SocketAddr::new(ip, bound.port())).collect()
}

/// Whether an interface of this host has `ip`.
pub(crate) fn is_own_ip(ip: IpAddr) -> bool {
    let interfaces = || if_addrs::get_if_addrs().unwrap_or_default();
    ip.is_loopback() || interfaces().iter().any(|interface| interface.ip() == ip)
}

/// Whether `ip` is private, or on the network of one of this host's interfaces.
pub(crate) fn is_nearby(ip: IpAddr) -> bool {
    let is_beside = |interface: &Interface| match (&interface.addr, ip) {
        (IfAddr::V4(own), IpAddr::V4(ip)) => own.ip & own.netmask == ip & own.netmask,
        (IfAddr::V6(own), IpAddr::V6(ip)) => own.ip & own.netmask == ip & own.netmask,
        _ => false,
    };
    Scope::of(ip) != Scope::Public
        || if_addrs::get_if_addrs().unwrap_or_default().iter().any(is_beside)
}

/// 100.64.0.0/10, which providers use behind their own NAT, and Tailscale between hosts.
fn is_carrier_grade(ip: Ipv4Addr) -> bool {
    matches!(ip.octets(), [100, 64..=127, ..])
}
