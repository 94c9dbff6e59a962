//! Finds more peers for a feed: through its other peers, and on the DHT.

mod dht;
mod learn;
mod reachable;
pub(crate) use dht::Dht;
pub(crate) use learn::Discovery;
