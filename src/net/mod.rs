//! QUIC: the endpoint, node identities, and the framed messages of `proto/wire.proto`.

mod compress;
mod connection;
mod encoding;
mod endpoint;
mod error;
mod frame;
mod identity;
mod limiter;
mod message;
mod resolver;
mod tls;

pub(crate) use compress::{Effort, LEAST_COMPRESSED};
pub(crate) use connection::Connection;
pub(crate) use encoding::{MAX_REQUEST_FRAME, Response};
#[cfg(any(test, fuzzing))]
pub(crate) use encoding::{decode_control, decode_whole_response, encode_control};
pub(crate) use endpoint::Endpoint;
pub(crate) use error::{Goodbye, NetError};
pub(crate) use frame::{Receiver, Sender};
pub(crate) use identity::Identity;
pub(crate) use limiter::Limiter;
pub(crate) use message::{Control, MAX_PEERS, Request, Update};
