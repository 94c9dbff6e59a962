//! A file's bytes in the feed.
//!
//! A file is a list of pieces: stretches of the feed's blocks, and holes. `layout` and `read` follow
//! that list. `store` writes a new one, for which `delta` finds what an older file has already, and
//! `tidy` keeps the pieces from spreading over ever more blocks.

mod base;
mod delta;
mod hash;
mod layout;
mod read;
mod store;
mod tidy;
mod writer;

#[cfg(test)]
mod tests;

pub(crate) use read::read_content;

pub(super) use hash::hash_file;
pub(super) use layout::Layout;
pub(super) use read::{Stretch, is_sound, read_stretches};
pub(super) use store::{Content, ContentWriter, WINDOW};
