//! Finds more peers for a feed: through its other peers, on the DHT, and on the local network.

mod dht;
mod lan;
mod learn;
mod mdns;
mod seek;
pub(crate) use dht::Dht;
pub(crate) use lan::Lan;
pub(crate) use learn::Discovery;
pub(super) use seek::answer_seeker;
