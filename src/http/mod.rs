//! The daemon's two HTTP ports: one to monitor it, and the gateway to its feeds.
//!
//! They are never one port. A browser then keeps the scripts in a feed away from the status page.

mod activity;
mod counts;
pub mod gateway;
pub mod monitor;
mod server;

pub use counts::GatewayCounts;
