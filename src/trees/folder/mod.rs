//! Folders: a directory tree in each version of a feed, and the user's files that it mirrors.
//!
//! The user's files are reached only through handles of their directories, one name at a time
//! and never through a symlink. So nothing outside of the given directory is read or written,
//! whatever the feed says and whatever changes meanwhile.

mod changes;
mod checkout;
mod commit;
mod content;
mod error;
mod local;
mod position;
mod staging;

#[cfg(test)]
mod tests;

pub use changes::PathChange;
pub use checkout::{CheckedOut, Conflict};
pub use commit::Committed;

pub(crate) use changes::diff;
pub(crate) use checkout::{Compare, LookAlikes, checkout};
pub(crate) use commit::{CommitOptions, commit};
pub(crate) use content::read_content;
