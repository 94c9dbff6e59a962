//! `feedmesh daemon`: signals, systemd, and the node's life.

mod command;
mod reload;
mod service;
mod settings;
mod signals;
mod systemd;
mod takeover;
mod thread;

pub use command::Command;
