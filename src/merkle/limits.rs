//! How large blocks, slices and feeds can be.

/// The most bytes that a block can hold.
pub const MAX_BLOCK_SIZE: usize = 16 << 20;

/// The most blocks in a feed. At this length the tree file still fits ext4's largest file.
pub(crate) const MAX_LENGTH: u64 = 1 << 36;

/// The most blocks under one range proof.
pub(crate) const MAX_SLICE_BLOCKS: u64 = 1 << 14;

/// What the tree takes on disk for each block.
pub(crate) const TREE_BYTES: u64 = 80;
