//! Reports on how a node reaches others, and on what it does as a relay.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How the packets of a connection travel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PeerPath {
    /// From host to host.
    Direct,
    /// Through a relay.
    Relayed,
}

/// What lies between a host and the others, going by where they see its packets come from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Nat {
    /// They see the host's own address. It may still have a firewall.
    None,
    /// A NAT that gives the host the same port for every destination. It can be punched.
    Cone,
    /// A NAT that gives the host another port than its own. A second observer would tell whether
    /// it is a cone or symmetric.
    ChangesPorts,
    /// A NAT that gives the host a new port for each destination.
    Symmetric,
    /// A relay answers on TCP, and not on UDP.
    UdpBlocked,
    /// No other host has told.
    #[default]
    #[serde(other)]
    Unknown,
}

/// What a relay has done since its start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RelayStatus {
    /// The connections that clients have open.
    pub clients: usize,
    /// The bytes of the packets that it has passed on.
    pub bytes_forwarded: u64,
    /// The bytes of those that it has dropped, for a rate limit or a slow receiver.
    pub bytes_dropped: u64,
    /// How often it has turned a client away.
    pub refusals: u64,
}

impl fmt::Display for PeerPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Direct => "direct",
            Self::Relayed => "relayed",
        })
    }
}

/// Completes "this host is".
impl fmt::Display for Nat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::None => "behind no NAT",
            Self::Cone => "behind a NAT that keeps one port for all destinations",
            Self::ChangesPorts => "behind a NAT that changes ports and may be symmetric",
            Self::Symmetric => "behind a symmetric NAT",
            Self::UdpBlocked => "on a network that blocks UDP",
            Self::Unknown => "on a network of unknown kind",
        })
    }
}
