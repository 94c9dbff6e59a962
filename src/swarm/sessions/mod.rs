//! The connected peers, what is shared with each, and the scheduler that plans between them.

mod admission;
mod feeds;
mod flow;
mod inspect;
mod introductions;
mod share;
mod shared;
mod suppliers;
mod table;

pub(crate) use feeds::Absorbed;
pub(crate) use shared::{Sessions, Wanting};
pub(crate) use suppliers::InOrder;
pub(crate) use table::{Hello, NextMessage, SessionTable, Share};
