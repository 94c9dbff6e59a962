//! Relays: this node as a client of some, and as one for others.

mod client;
mod clients;
mod delivery;
mod dial;
mod keeper;
mod server;

pub(crate) use client::{RelayLink, Relays};
pub(crate) use keeper::RelayState;
pub(crate) use server::RelayServer;
