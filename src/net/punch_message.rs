//! The messages with which two nodes find a direct path, checked and typed.

use std::net::{IpAddr, SocketAddr};

use crate::keys::Key;
use crate::merkle::Malformed;
use crate::names::NodeId;
use crate::proto::{self, punch};
use crate::report::Nat;

/// The most addresses of one node, besides the observed one.
pub(crate) const MAX_CANDIDATES: usize = 7;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Punch {
    pub ticket: u64,
    pub party: Party,
    pub step: Step,
}

/// Who is at the other end of a [`Punch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Party {
    /// The other end of the connection.
    Peer,
    To(NodeId),
    From(NodeId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Call(Reachability),
    Answer(Reachability),
    Primed { ttl: u32 },
    Declined,
}

/// Where a node might be reached. `proto/wire.proto` defines the fields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Reachability {
    pub observed: Option<SocketAddr>,
    pub addresses: Vec<SocketAddr>,
    pub nat: Nat,
    pub distance: u32,
}

impl Punch {
    /// `None` is a step that a later version added.
    pub(super) fn decode(message: proto::Punch) -> Result<Option<Self>, Malformed> {
        let party = match (&message.to[..], &message.from[..]) {
            ([], []) => Party::Peer,
            (to, []) => Party::To(node_id(to)?),
            ([], from) => Party::From(node_id(from)?),
            _ => return Err(Malformed("punch")),
        };
        let step = match message.step {
            Some(punch::Step::Call(own)) => Step::Call(own.try_into()?),
            Some(punch::Step::Answer(own)) => Step::Answer(own.try_into()?),
            Some(punch::Step::Primed(ttl)) => Step::Primed { ttl },
            Some(punch::Step::Declined(_)) => Step::Declined,
            None => return Ok(None),
        };
        Ok(Some(Self { ticket: message.ticket, party, step }))
    }
}

impl From<&Punch> for proto::Punch {
    fn from(Punch { ticket, party, step }: &Punch) -> Self {
        let (to, from) = match party {
            Party::Peer => (Vec::new(), Vec::new()),
            Party::To(id) => (id.0.as_bytes().into(), Vec::new()),
            Party::From(id) => (Vec::new(), id.0.as_bytes().into()),
        };
        let step = match step {
            Step::Call(own) => punch::Step::Call(own.into()),
            Step::Answer(own) => punch::Step::Answer(own.into()),
            Step::Primed { ttl } => punch::Step::Primed(*ttl),
            Step::Declined => punch::Step::Declined(true),
        };
        Self { ticket: *ticket, to, from, step: Some(step) }
    }
}

impl From<&Reachability> for proto::Reachability {
    fn from(Reachability { observed, addresses, nat, distance }: &Reachability) -> Self {
        let nat = match nat {
            Nat::Unknown => proto::Nat::Unknown,
            Nat::None => proto::Nat::None,
            Nat::Cone => proto::Nat::Cone,
            Nat::ChangesPorts => proto::Nat::ChangesPorts,
            Nat::Symmetric => proto::Nat::Symmetric,
            Nat::UdpBlocked => proto::Nat::UdpBlocked,
        };
        Self {
            observed: observed.map(Into::into),
            addresses: addresses.iter().map(|&address| address.into()).collect(),
            nat: nat.into(),
            distance: *distance,
        }
    }
}

impl TryFrom<proto::Reachability> for Reachability {
    type Error = Malformed;

    fn try_from(message: proto::Reachability) -> Result<Self, Malformed> {
        let nat = match message.nat() {
            proto::Nat::Unknown => Nat::Unknown,
            proto::Nat::None => Nat::None,
            proto::Nat::Cone => Nat::Cone,
            proto::Nat::ChangesPorts => Nat::ChangesPorts,
            proto::Nat::Symmetric => Nat::Symmetric,
            proto::Nat::UdpBlocked => Nat::UdpBlocked,
        };
        let addresses = message.addresses.into_iter().take(MAX_CANDIDATES);
        Ok(Self {
            observed: message.observed.map(proto::SocketAddress::checked).transpose()?,
            addresses: addresses.map(proto::SocketAddress::checked).collect::<Result<_, _>>()?,
            nat,
            distance: message.distance,
        })
    }
}

impl From<SocketAddr> for proto::SocketAddress {
    fn from(address: SocketAddr) -> Self {
        let ip = match address.ip() {
            IpAddr::V4(ip) => ip.octets().into(),
            IpAddr::V6(ip) => ip.octets().into(),
        };
        Self { ip, port: address.port().into() }
    }
}

impl proto::SocketAddress {
    pub(in crate::net) fn checked(self) -> Result<SocketAddr, Malformed> {
        let Self { ip, port } = self;
        let ip = <[u8; 4]>::try_from(&ip[..])
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(&ip[..]).map(IpAddr::from));
        let (ip, port) = ip.ok().zip(port.try_into().ok()).ok_or(Malformed("address"))?;
        Ok(SocketAddr::new(ip.to_canonical(), port))
    }
}

pub(super) fn node_id(bytes: &[u8]) -> Result<NodeId, Malformed> {
    bytes.try_into().ok().and_then(Key::from_bytes).map(NodeId).ok_or(Malformed("identity"))
}
