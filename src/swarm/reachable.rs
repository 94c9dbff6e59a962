//! Which addresses may be dialled on the word of another host.

use std::net::{IpAddr, SocketAddr};

use crate::net::Scope;

/// A peer may not point us at a network that is more private than its own.
pub(super) fn may_dial(address: SocketAddr, teller: Scope) -> bool {
    let is_unicast = match address.ip() {
        IpAddr::V4(ip) => !ip.is_broadcast() && !ip.is_link_local(),
        IpAddr::V6(ip) => !ip.is_unicast_link_local(),
    };
    is_unicast
        && address.port() != 0
        && !address.ip().is_unspecified()
        && !address.ip().is_multicast()
        && Scope::of(address.ip()) <= teller
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_point_us_at_a_more_private_network() {
        let check = |address: &str, teller: &str| {
            may_dial(address.parse().unwrap(), Scope::of(teller.parse().unwrap()))
        };
        assert!(
            check("10.0.0.2:1", "10.0.0.1")
                && check("203.0.113.2:1", "10.0.0.1")
                && check("127.0.0.1:1", "::1")
                && check("100.128.0.1:1", "203.0.113.1")
        );
        for address in [
            "127.0.0.1:1",
            "10.0.0.2:1",
            "100.64.0.1:1",
            "100.127.255.254:1",
            "[fd00::1]:1",
            "169.254.0.1:1",
            "224.0.0.1:1",
            "0.0.0.0:1",
            "203.0.113.2:0",
        ] {
            assert!(!check(address, "203.0.113.1"), "{address}");
        }
    }
}
