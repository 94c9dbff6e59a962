//! QUIC: the endpoint, node identities, and the framed messages of `proto/wire.proto`.

mod address;
mod connection;
mod endpoint;
mod frame;
mod identity;
mod limiter;
mod message;
mod tls;

pub use address::{Address, PeerAddr};
pub use endpoint::Congestion;
pub use identity::NodeId;

pub(crate) use connection::{Connection, Goodbye, NetError};
pub(crate) use endpoint::{Endpoint, Tuning};
pub(crate) use frame::{MAX_REQUEST_FRAME, Receiver, Sender};
pub(crate) use identity::Identity;
pub(crate) use limiter::Limiter;
pub(crate) use message::{Control, MAX_PEERS, Request, Update};
