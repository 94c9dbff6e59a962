//! The Merkle tree of a feed: positions, hashes, signed heads and proofs. No I/O.

mod blocks;
mod encoding;
mod flat;
mod hash;
mod head;
mod keys;
mod path;
mod verify;

#[cfg(test)]
pub(crate) mod tests;

pub use hash::HashKind;
pub use keys::Key;

pub(crate) use blocks::Blocks;
pub(crate) use encoding::{Malformed, fixed, required};
pub(crate) use flat::NodeIndex;
pub(crate) use hash::TreeNode;
pub(crate) use head::{Frontier, Head, Signature};
pub(crate) use keys::{DiscoveryKey, SecretKey, random};
pub(crate) use path::{Fork, NodeProof, Path, Slice};
pub(crate) use verify::{ProofError, ProvenNodes, Verifier};

/// The most bytes that a block can hold.
pub const MAX_BLOCK_SIZE: usize = 16 << 20;

/// The most blocks in a feed. At this length the tree file still fits ext4's largest file.
pub(crate) const MAX_LENGTH: u64 = 1 << 36;

/// The most blocks under one range proof.
pub(crate) const MAX_SLICE_BLOCKS: u64 = 1 << 14;
