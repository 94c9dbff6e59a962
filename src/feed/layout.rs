//! What a header and encryption add to a feed's content, and so where that content is stored.

use std::ops::Range;

use crate::merkle::MAX_BLOCK_SIZE;

/// The size of block 0 in a map, a folder or an encrypted log.
pub(crate) const HEADER_SIZE: usize = 16;
pub(super) const NONCE: usize = 24;
pub(super) const TAG: usize = 16;
/// The most content in an encrypted block.
pub(crate) const MAX_ENCRYPTED_CONTENT: usize = MAX_BLOCK_SIZE - NONCE - TAG;

/// How many of the stored bytes of `blocks` are not content, in an encrypted feed.
pub(crate) fn overhead(blocks: Range<u64>) -> u64 {
    let before = |block: u64| match block {
        0 => 0,
        _ => HEADER_SIZE as u64 + (block - 1) * (NONCE + TAG) as u64,
    };
    before(blocks.end) - before(blocks.start)
}

/// Where `block` starts in the content of an encrypted feed, if it is stored at `offset`.
pub(crate) fn content_offset(block: u64, offset: u64) -> u64 {
    offset.saturating_sub(overhead(0..block))
}
