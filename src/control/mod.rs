//! The control socket: a node's API for other processes of the same user.
//!
//! Whichever process has the home open serves the socket. That is the daemon, or else a command
//! that found no daemon and runs a node of its own, which is called hosting. So every command
//! takes the same path, and commands without a daemon can run side by side.

mod client;
mod execute;
mod find_lines;
mod frame;
mod items;
mod logs;
mod mounts;
mod output;
mod owner;
mod read;
mod request;
mod request_rules;
mod server;
mod socket;
mod subscribe;
mod target;
mod trees;
mod upload;
mod view;

pub use client::{Client, Lifetime, LineStream, Observer, ask_to_reload, ask_to_yield};
pub use owner::{is_home, runtime_as_owner};
pub use request::{
    FolderRequest, Format, MapRequest, Reloaded, Request, RetentionChange, Select, Target,
    TreeTarget,
};
pub use server::{ReloadOrder, Role, Server};
pub use socket::Access;
