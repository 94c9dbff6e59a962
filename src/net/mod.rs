//! QUIC: the endpoint, node identities, and the framed messages of `proto/wire.proto`.

mod connection;
mod endpoint;
mod error;
mod frame;
mod identity;
mod limiter;
mod message;
mod resolver;
mod tls;

pub(crate) use connection::Connection;
pub(crate) use endpoint::Endpoint;
pub(crate) use error::{Goodbye, NetError};
pub(crate) use frame::{MAX_REQUEST_FRAME, Receiver, Sender};
pub(crate) use identity::Identity;
pub(crate) use limiter::Limiter;
pub(crate) use message::{Control, MAX_PEERS, Request, Update};
