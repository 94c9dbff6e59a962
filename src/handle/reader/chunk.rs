//! What a reader yields.

use std::ops::Range;

use bytes::Bytes;

use crate::merkle::{Blocks, Slice};

/// Neighbouring blocks, verified against the writer's signature.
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

    /// The part of `slice` that has the feed's `bytes`.
    pub(super) fn new(slice: Slice, bytes: Range<u64>) -> Self {
        let (first_block, skipped) = (slice.range().start, bytes.start - slice.byte_range().start);
        let blocks = slice.blocks.cut(skipped, bytes.end - bytes.start);
        Self { first_block, byte_offset: bytes.start, blocks }
    }
}
