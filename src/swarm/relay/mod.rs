//! Relays: this node as a client of some, and as one for others.

mod client;
mod clients;
mod dial;
mod server;

pub(crate) use client::{RelayLink, RelayState, Relays};
pub(crate) use server::RelayServer;
