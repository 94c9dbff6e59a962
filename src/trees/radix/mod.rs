//! The binary Merkle radix tree behind maps. No I/O.
//!
//! A key's bits are taken from the least significant of each byte, and 0 goes left. A node
//! without a value has two branches, so equal contents always give equal roots.

mod diff;
mod lookup;
mod node;
mod update;

#[cfg(test)]
mod tests;

pub use node::MAX_KEY_SIZE;

pub(crate) use diff::Diff;
pub(crate) use lookup::get;
pub(crate) use node::RadixNode;
pub(crate) use update::{Edit, update};
