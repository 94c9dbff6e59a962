//! Makes a directory match a version of a folder.
//!
//! A local file is replaced or removed only if the `ledger` says that a checkout wrote it. Anything
//! else is kept, and named if it is in the way. The `planner` compares and changes nothing.
//! `apply` then has `staging` write the new files aside, and takes the `steps` that give them
//! their names. It removes last.

mod apply;
mod journal;
mod ledger;
mod modes;
mod mount;
mod plan;
mod planner;
mod room;
mod run;
mod source;
mod staging;
mod steps;
mod verdict;

pub use run::CheckedOut;

pub(crate) use modes::Umask;
pub(crate) use mount::Mount;
pub(crate) use run::{Checkout, Compare, LookAlikes, Request};
pub(crate) use source::Source;
