//! Counts the routers between this host and another node.
//!
//! A QUIC server answers a packet of a version that it does not know, and echoes its connection ID
//! (RFC 9000, section 6). So packets with a growing time to live, each with that number for its
//! ID, tell the least that gets there. Unlike traceroute this needs no ICMP and no privilege.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::time::timeout;

/// Any greater distance counts as this.
const FAR: u8 = 9;
const USUAL_TTL: u32 = 64;
const PATIENCE: Duration = Duration::from_secs(1);
/// A long header, a version that is reserved for this use, and the length of the ID.
const HEADER: [u8; 6] = [0xc0, 0x1a, 0x2a, 0x3a, 0x4a, 8];
/// A server may ignore less.
const LEAST_PACKET: usize = 1200;
/// In the answer the two IDs have changed places, and the first is empty.
const ECHO_AT: usize = 7;

/// The least time to live with which a packet reaches the node at `address`.
pub(crate) async fn distance_to(address: SocketAddr) -> u32 {
    let mut least = FAR;
    if address.is_ipv4() {
        _ = timeout(PATIENCE, probe(address, &mut least)).await;
    }
    least.into()
}

async fn probe(address: SocketAddr, least: &mut u8) -> io::Result<()> {
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)).await?;
    socket.connect(address).await?;
    let mut packet = [0; LEAST_PACKET];
    packet[..HEADER.len()].copy_from_slice(&HEADER);
    for ttl in 1..=FAR {
        packet[HEADER.len()] = ttl;
        socket.set_ttl(if ttl == FAR { USUAL_TTL } else { ttl.into() })?;
        socket.send(&packet).await?;
    }
    // The answer to the last packet comes last.
    while socket.recv(&mut packet).await? > ECHO_AT && packet[ECHO_AT] < FAR {
        *least = packet[ECHO_AT].min(*least);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::NetworkConfig;
    use crate::keys::SecretKey;
    use crate::net::{Endpoint, Identity};

    #[tokio::test]
    async fn a_node_on_this_host_is_reached_with_the_least_life() {
        let identity = Identity(SecretKey::generate().into());
        let endpoint = Endpoint::new(identity, (&NetworkConfig::default()).into());
        let endpoint = endpoint.listen(&"127.0.0.1:0".parse().unwrap()).await.unwrap();
        assert_eq!(distance_to(endpoint.local_addr().unwrap()).await, 1);
    }
}
