//! The frames of `proto/relay.proto`, checked and typed. No I/O.

use std::net::SocketAddr;

use bytes::{BufMut, Bytes};
use prost::Message;

use crate::merkle::{Malformed, fixed};
use crate::names::NodeId;
use crate::net::encoding::decode;
use crate::net::settings::MAX_PACKET;
use crate::proto::relay_frame::Kind;
use crate::proto::{self, RelayRefusal};

pub(in crate::net) const MAX_DATAGRAMS: usize = 10;
pub(super) const MAX_FRAME: usize = 64 << 10;
/// More than the known fields around the data take.
const MAX_ENVELOPE: usize = 64;

/// An identity as bytes. To check that it is a key would cost more than to forward its packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct RawId(pub [u8; 32]);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    Join { instance: u64 },
    Welcome(Ports),
    Refusal(Refusal),
    Packets(Packets),
    Absent(RawId),
    Ping,
    Observed(SocketAddr),
}

/// The ports that a relay listens on. 0 stands for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ports {
    pub udp: u16,
    pub tcp: u16,
}

/// Datagrams to or from `peer`. Each but the last is `stride` bytes long.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Packets {
    pub peer: RawId,
    pub stride: usize,
    pub data: Bytes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("that node is no relay; it needs `relay.serve = true`")]
    NotServing,
    #[error("its allowlist does not name this node's identity")]
    NotAllowed,
    #[error("it has too many clients")]
    Full,
    #[error("another host with this node's identity has taken its place, as if it were a clone")]
    Replaced,
    #[error("it has refused this node")]
    Other,
}

impl Refusal {
    /// The reason as the relay's own log gives it.
    pub fn for_relays_log(self) -> &'static str {
        match self {
            Self::NotServing => "`relay.serve` is off",
            Self::NotAllowed => "an allowlist does not name this identity",
            Self::Full => "`relay.max_clients` is reached",
            Self::Replaced => "another process with its identity has joined",
            Self::Other => "it has newer connections",
        }
    }
}

impl From<NodeId> for RawId {
    fn from(id: NodeId) -> Self {
        Self(*id.0.as_bytes())
    }
}

impl Frame {
    /// `None` is a kind that a later version added.
    pub fn decode(body: Bytes) -> Result<Option<Self>, Malformed> {
        let length = body.len();
        let Some(kind) = decode::<proto::RelayFrame>(body)?.kind else { return Ok(None) };
        let port = |port: u32| port.try_into().map_err(|_| Malformed("port"));
        Ok(Some(match kind {
            Kind::Join(instance) => Self::Join { instance },
            Kind::Welcome(ports) => {
                Self::Welcome(Ports { udp: port(ports.udp_port)?, tcp: port(ports.tcp_port)? })
            }
            Kind::Refusal(code) => Self::Refusal(match RelayRefusal::try_from(code) {
                Ok(RelayRefusal::NotServing) => Refusal::NotServing,
                Ok(RelayRefusal::NotAllowed) => Refusal::NotAllowed,
                Ok(RelayRefusal::Full) => Refusal::Full,
                Ok(RelayRefusal::Replaced) => Refusal::Replaced,
                Ok(RelayRefusal::Other) | Err(_) => Refusal::Other,
            }),
            Kind::Packets(mut packets) => {
                // The data keeps the whole frame in memory, and only its own length is counted.
                if length > packets.data.len() + MAX_ENVELOPE {
                    packets.data = Bytes::copy_from_slice(&packets.data);
                }
                Self::Packets(packets.try_into()?)
            }
            Kind::Absent(id) => Self::Absent(RawId(fixed(&id, "identity")?)),
            Kind::Ping(_) => Self::Ping,
            Kind::Observed(address) => Self::Observed(address.checked()?),
        }))
    }

    /// Appends the frame to `buffer`, behind its length.
    pub fn encode(self, buffer: &mut Vec<u8>) {
        let kind = match self {
            Self::Join { instance } => Kind::Join(instance),
            Self::Welcome(Ports { udp, tcp }) => {
                Kind::Welcome(proto::RelayWelcome { udp_port: udp.into(), tcp_port: tcp.into() })
            }
            Self::Refusal(refusal) => Kind::Refusal(i32::from(match refusal {
                Refusal::NotServing => RelayRefusal::NotServing,
                Refusal::NotAllowed => RelayRefusal::NotAllowed,
                Refusal::Full => RelayRefusal::Full,
                Refusal::Replaced => RelayRefusal::Replaced,
                Refusal::Other => RelayRefusal::Other,
            })),
            Self::Packets(Packets { peer, stride, data }) => Kind::Packets(proto::RelayPackets {
                peer: peer.0.into(),
                stride: stride as u32,
                data,
            }),
            Self::Absent(id) => Kind::Absent(id.0.into()),
            Self::Ping => Kind::Ping(true),
            Self::Observed(address) => Kind::Observed(address.into()),
        };
        let frame = proto::RelayFrame { kind: Some(kind) };
        let length = frame.encoded_len();
        buffer.reserve(4 + length);
        buffer.put_u32(length as u32);
        frame.encode(buffer).expect("a Vec has room for any message");
    }
}

impl TryFrom<proto::RelayPackets> for Packets {
    type Error = Malformed;

    fn try_from(packets: proto::RelayPackets) -> Result<Self, Malformed> {
        let (stride, length) = (packets.stride as usize, packets.data.len());
        if stride > MAX_PACKET.into() || !(1..=MAX_DATAGRAMS * stride).contains(&length) {
            return Err(Malformed("relayed packets"));
        }
        Ok(Self { peer: RawId(fixed(&packets.peer, "identity")?), stride, data: packets.data })
    }
}
