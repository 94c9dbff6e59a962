//! The directory tree behind folders, and proofs of operations on it. No I/O.
//!
//! A directory of up to 32 entries is a flat node. A larger one is a binary trie over the bits
//! of its names, so its hash depends on its entries alone.

mod element;
mod proof;
mod tree;
mod trie;

#[cfg(test)]
mod tests;

pub use element::{Entry, EntryKind, FileEntry};
pub use proof::TreeProof;
pub use tree::{DirEntry, Root, Tree, TreeFailure};

pub(crate) use element::{Child, DirElement, FILE_BLOCK_SIZE};
pub(crate) use tree::{Edit, Edits, MAX_DEPTH, apply, components, load_entry};
pub(crate) use trie::diff;
