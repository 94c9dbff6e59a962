//! The keys about relays: those that a node uses, and whether it is one.

use std::num::NonZeroUsize;

use serde::{Deserialize, Deserializer, de};

use crate::names::via::MAX_RELAYS;
use crate::names::{Address, NodeId, PeerAddr};

/// Whether, and for whom, a serving node forwards packets.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RelayConfig {
    /// Whether this node is a relay.
    pub serve: bool,
    /// If not empty, the only nodes that may use it.
    pub allow: Vec<NodeId>,
    /// The most bytes a second to forward to all clients together, or 0 for no limit.
    #[serde(deserialize_with = "super::values::size")]
    pub limit: u64,
    /// The most bytes a second to forward to one client, or 0 for no limit.
    #[serde(deserialize_with = "super::values::size")]
    pub client_limit: u64,
    /// The most connections that clients may have open.
    pub max_clients: NonZeroUsize,
    /// Where it listens for clients that cannot use UDP.
    pub tcp_listen: TcpListen,
}

/// Where a relay listens on TCP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum TcpListen {
    /// At the address and port of its UDP socket. In the file, `"same"`.
    #[default]
    Same,
    /// At this address.
    At(Address),
    /// Nowhere. In the file, `""`.
    Off,
}

impl RelayConfig {
    pub(crate) fn admits(&self, id: NodeId) -> bool {
        self.allow.is_empty() || self.allow.contains(&id)
    }
}

impl Default for RelayConfig {
    fn default() -> Self {
        Self {
            serve: false,
            allow: Vec::new(),
            limit: 0,
            client_limit: 0,
            max_clients: const { NonZeroUsize::new(2048).unwrap() },
            tcp_listen: TcpListen::Same,
        }
    }
}

impl<'de> Deserialize<'de> for TcpListen {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match String::deserialize(deserializer)?.trim() {
            "" => Ok(Self::Off),
            "same" => Ok(Self::Same),
            port if port.parse::<u16>().is_ok() => {
                Err(de::Error::custom(format_args!("expected an address, such as \"[::]:{port}\"")))
            }
            address => address.parse().map(Self::At).map_err(de::Error::custom),
        }
    }
}

pub(super) fn relays<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<PeerAddr>, D::Error> {
    let relays = Vec::<PeerAddr>::deserialize(deserializer)?;
    if relays.len() > MAX_RELAYS {
        return Err(de::Error::custom(format_args!("a node has at most {MAX_RELAYS} relays")));
    }
    for (index, relay) in relays.iter().enumerate() {
        if relays[..index].iter().any(|earlier| earlier.address == relay.address) {
            return Err(de::Error::custom(format_args!("{} is named twice", relay.address)));
        }
    }
    Ok(relays)
}
