//! What a reader yields.

use std::ops::Range;

use bytes::Bytes;

use crate::merkle::Blocks;

/// Neighbouring blocks, verified against the writer's signature, and decrypted if need be.
///
/// In a span of bytes, the first and the last block are cut to the span.
#[derive(Clone, Debug)]
pub struct Chunk {
    first_block: u64,
    byte_offset: u64,
    blocks: Blocks,
}

impl Chunk {
    /// The indices of the blocks.
    pub fn block_range(&self) -> Range<u64> {
        self.first_block..self.first_block + self.blocks.count()
    }

    /// Where [`Chunk::data`] lies in the feed's bytes.
    pub fn byte_range(&self) -> Range<u64> {
        self.byte_offset..self.byte_offset + self.blocks.data().len() as u64
    }

    /// The bytes of all the blocks, joined. This makes no copy.
    pub fn data(&self) -> Bytes {
        self.blocks.data().clone()
    }

    /// Each block on its own.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.blocks.iter()
    }

    /// The part of the blocks from `first_block` on that has the `bytes`. They start at `offset`.
    pub(super) fn new(first_block: u64, offset: u64, blocks: Blocks, bytes: Range<u64>) -> Self {
        let blocks = blocks.cut(bytes.start - offset, bytes.end - bytes.start);
        Self { first_block, byte_offset: bytes.start, blocks }
    }
}
