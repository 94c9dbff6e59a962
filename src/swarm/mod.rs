//! Connects the scheduler to real peers and to the feeds of the home.
//!
//! Each part owns its state, and calls only the parts before it in this list:
//!
//! | Part | What it owns |
//! | --- | --- |
//! | [`LocalNode`] | The identity, the endpoint and the config |
//! | `relay` | The streams to this node's relays, and the clients of its own |
//! | `sessions` | The connected peers, what each shares, and the scheduler |
//! | `upkeep` | Each feed's checkpoints, pauses and progress in the log |
//! | `absences` | How long each feed has waited for a peer that is away |
//! | `transfers` | Requests and answers, and their rate limits |
//! | `punch` | The attempts to find a direct path |
//! | `connections`, `handover` | The tasks of each connection |
//! | `dialler` | The addresses that feeds are wanted from |
//! | `discovery` | Peer exchange, the DHT and the local network |
//! | `listen` | The handshakes in progress |
//!
//! What goes the other way goes through a queue: the scheduler's requests to each connection, and
//! a connection's lists of peers to discovery.

mod absences;
mod backoff;
mod clones;
mod connections;
mod dialler;
mod discovery;
mod handover;
mod listen;
mod local;
mod nat;
mod peer;
mod progress_log;
mod punch;
mod reachable;
mod relay;
mod sessions;
mod setbacks;
mod transfers;
mod upkeep;
mod wiring;

pub(crate) use dialler::{Heads, SourceState, Sources};
pub(crate) use local::LocalNode;
pub(crate) use relay::{RelayLink, RelayState};
pub(crate) use sessions::{InOrder, Wanting};
pub(crate) use transfers::Passing;
pub(crate) use upkeep::Upkeep;
pub(crate) use wiring::Swarm;
