//! Versioned trees kept in a feed: what maps and folders have in common.
//!
//! Block 0 names the kind. Each commit appends its contents, then its new tree elements packed
//! into pages, and last a commit block. Only that block is signed, so every head is a version.

mod commit;
mod held;
mod kind;
mod pages;
mod source;

pub use commit::Commit;
pub use kind::FeedKind;

pub(crate) use commit::Version;
pub(crate) use kind::{Format, Header, starts_encrypted};
pub(crate) use pages::Pages;
pub(crate) use source::{BlockSource, HeldOnly};
