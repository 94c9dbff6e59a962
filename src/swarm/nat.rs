//! Tells what kind of NAT this host is behind, from where other hosts see it.

use std::collections::HashSet;
use std::net::SocketAddr;

use crate::net::{Endpoint, Scope, is_own_ip};
use crate::report::Nat;

/// Where one other host sees this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Sighting {
    pub observer: SocketAddr,
    /// `None` if it is reached only on TCP.
    pub seen_at: Option<SocketAddr>,
}

/// Only the farthest observers count, since one on the same network sees no NAT.
pub(super) fn judge(endpoint: &Endpoint, sightings: &[Sighting]) -> Nat {
    // IPv6 beside IPv4 would hide the NAT that IPv4 has.
    let distance =
        |sighting: &Sighting| (Scope::of(sighting.observer.ip()), sighting.observer.is_ipv6());
    let Some(farthest) = sightings.iter().map(distance).min() else { return Nat::Unknown };
    let counted = sightings.iter().filter(|sighting| distance(sighting) == farthest);
    let seen: Vec<_> = counted.filter_map(|it| Some((it.observer, it.seen_at?))).collect();
    let Some(&(observer, first)) = seen.first() else { return Nat::UdpBlocked };
    if is_own_ip(first.ip()) {
        return Nat::None;
    }
    by_ports(&seen, endpoint.local_addr_for(observer).map_or(0, |own| own.port()))
}

/// A NAT that keeps ports may still have to move one, so a single odd port proves nothing.
fn by_ports(seen: &[(SocketAddr, SocketAddr)], own_port: u16) -> Nat {
    let observers: HashSet<_> = seen.iter().map(|(observer, _)| observer).collect();
    let ports: HashSet<_> = seen.iter().map(|(_, seen_at)| seen_at.port()).collect();
    if ports.contains(&own_port) || ports.len() < observers.len() {
        Nat::Cone
    } else if observers.len() == 1 {
        Nat::ChangesPorts
    } else {
        Nat::Symmetric
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ports_tell_the_kind() {
        let kind = |ports: &[(u8, u16)]| {
            let sighting = |&(host, port): &(u8, u16)| {
                (([192, 0, 2, host], 1).into(), ([198, 51, 100, 1], port).into())
            };
            by_ports(&ports.iter().map(sighting).collect::<Vec<_>>(), 7733)
        };
        assert_eq!(kind(&[(1, 7733)]), Nat::Cone);
        assert_eq!(kind(&[(1, 7733), (2, 40)]), Nat::Cone);
        assert_eq!(kind(&[(1, 40), (2, 40)]), Nat::Cone);
        assert_eq!(kind(&[(1, 40), (1, 40)]), Nat::ChangesPorts);
        assert_eq!(kind(&[(1, 40), (2, 41)]), Nat::Symmetric);
    }
}
