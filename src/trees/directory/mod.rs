//! The directory tree behind folders, and proofs of operations on it. No I/O.
//!
//! A directory of up to 32 entries is a flat node. A larger one is a binary trie over the bits
//! of its names, so its hash depends on its entries alone.

mod element;
mod file;
mod proof;
mod tree;
mod trie;

#[cfg(test)]
mod tests;

pub use element::{Entry, EntryKind};
pub use file::FileEntry;
pub use proof::TreeProof;
pub use tree::{DirEntry, Root, Tree, TreeFailure};

pub(crate) use element::{Child, DirElement, Item};
pub(crate) use file::{FILE_BLOCK_SIZE, List, MAX_LIST, MODE_BITS, Piece, StoredFile, decode_mode};
pub(crate) use tree::{Edit, Edits, MAX_DEPTH, apply, components, load_item};
pub(crate) use trie::{diff, find, list};
