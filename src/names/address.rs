//! Host names and ports, as people write them.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::str::FromStr;

use super::NodeId;
use crate::text::{ParseError, serde_as_text};

const DEFAULT_PORT: u16 = 7733;

/// `HOST:PORT`, where the host is a name, an IPv4 address or `[IPv6]`. The port defaults to 7733.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    host: String,
    port: u16,
}

/// Where to find a peer: an [`Address`], or `ID@HOST:PORT` to accept only the node with that
/// identity there. A name is resolved anew for each attempt to connect.
///
/// One that comes from a [`Link`](super::Link) may also know relays at which the peer can be found.
/// Those are no part of its text.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PeerAddr {
    pub(crate) address: Address,
    pub(crate) id: Option<NodeId>,
    /// Empty unless there is an `id` to ask them for.
    pub(crate) relays: Vec<Address>,
    /// False if `address` is only that of the first relay.
    pub(crate) is_direct: bool,
}

impl Address {
    /// The port, which is 7733 unless another was given.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Every interface, on the default port.
    pub(crate) fn any() -> Self {
        SocketAddr::from((Ipv6Addr::UNSPECIFIED, DEFAULT_PORT)).into()
    }

    pub(crate) fn host_and_port(&self) -> (&str, u16) {
        (&self.host, self.port)
    }

    pub(crate) fn with_port(&self, port: u16) -> Self {
        Self { host: self.host.clone(), port }
    }

    /// False for port 0, which asks for any free port.
    pub(crate) fn has_port(&self) -> bool {
        self.port != 0
    }

    /// The address, if the host is not a name.
    pub(crate) fn literal(&self) -> Option<SocketAddr> {
        self.host.parse::<IpAddr>().ok().map(|ip| (ip, self.port).into())
    }
}

impl PeerAddr {
    /// The same address, at which only the node `id` is accepted.
    #[must_use]
    pub fn with_id(self, id: NodeId) -> Self {
        Self { id: Some(id), ..self }
    }

    /// The relays at which the peer can be found.
    pub fn relays(&self) -> &[Address] {
        &self.relays
    }

    /// Whether both have an address of their own, and it is the same.
    pub(crate) fn has_address_of(&self, other: &Self) -> bool {
        self.is_direct && other.is_direct && self.address == other.address
    }

    /// The node `id`, of which only its relay is known.
    pub(crate) fn behind_relay(id: NodeId, relay: Address) -> Self {
        Self { address: relay.clone(), id: Some(id), relays: vec![relay], is_direct: false }
    }
}

impl FromStr for Address {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let invalid = |reason| ParseError::new("address", text, reason);
        let (host, port) = match text.rsplit_once(':').filter(|_| !text.ends_with(']')) {
            Some((host, port)) => {
                (host, port.parse().map_err(|_| invalid("the port must be a number up to 65535")))
            }
            None => (text, Ok(DEFAULT_PORT)),
        };
        let is_name_char = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) => inner
                .parse::<Ipv6Addr>()
                .map_err(|_| invalid("that is no IPv6 address"))?
                .to_string(),
            None if (1..=253).contains(&host.len()) && host.chars().all(is_name_char) => {
                host.to_ascii_lowercase()
            }
            None => return Err(invalid("use HOST:PORT, with an IPv6 host in brackets")),
        };
        Ok(Self { host, port: port? })
    }
}

impl FromStr for PeerAddr {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (id, address) = match text.split_once('@') {
            Some((id, address)) => (Some(id.parse()?), address.parse::<Address>()?),
            None => (None, text.parse()?),
        };
        match address.port {
            0 => Err(ParseError::new("address", text, "no peer listens on port 0")),
            _ => Ok(Self { id, ..address.into() }),
        }
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self { host: address.ip().to_canonical().to_string(), port: address.port() }
    }
}

impl<A: Into<Address>> From<A> for PeerAddr {
    fn from(address: A) -> Self {
        Self { address: address.into(), id: None, relays: Vec::new(), is_direct: true }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

impl fmt::Display for PeerAddr {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(id) = self.id {
            write!(f, "{id}@")?;
        }
        self.address.fmt(f)
    }
}

serde_as_text!(Address);
serde_as_text!(PeerAddr);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parses_the_forms_that_people_write() {
        for (text, shown) in [
            (" Host.example ", "host.example:7733"),
            ("127.0.0.1:9", "127.0.0.1:9"),
            ("[::1]", "[::1]:7733"),
            ("[0:0::1]:80", "[::1]:80"),
        ] {
            assert_eq!(text.parse::<PeerAddr>().unwrap().to_string(), shown);
        }
        for text in ["", "::1", "host:", "host:70000", "host:0", "a b", "[x]:1", "ab@host", "a\nb"]
        {
            assert!(text.parse::<PeerAddr>().is_err(), "{text:?}");
        }
    }
}
