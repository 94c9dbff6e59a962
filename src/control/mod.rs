//! The control socket: a node's API for other processes of the same user.
//!
//! Whichever process has the home open serves the socket. That is the daemon, or else a command
//! that found no daemon and runs a node of its own. So every command takes the same path, and
//! commands without a daemon can run side by side.

mod client;
mod execute;
mod frame;
mod output;
mod request;
mod server;
mod socket;
mod trees;
mod upload;

pub use client::{Client, Observer, ask_to_yield};
pub use request::{FolderRequest, MapRequest, Request, Target, TreeTarget};
pub use server::{Role, Server};
pub use socket::Access;
