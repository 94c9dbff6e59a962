//! The blocks that versions are read from and written to.

use crate::runs::Runs;
use crate::trees::witness::TreeError;
use bytes::Bytes;
use std::ops::Range;

/// A feed's verified blocks, wherever they come from.
pub(crate) trait BlockSource {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError>;

    /// The number of blocks, with those of a commit in progress.
    fn length(&self) -> u64;

    /// A hint that `blocks` are about to be read.
    fn prefetch(&mut self, _blocks: Runs) {}

    /// Appends a block to the commit in progress, and returns its index.
    fn push(&mut self, _block: &[u8]) -> Result<u64, TreeError> {
        Err(TreeError::Malformed("a write outside of a commit"))
    }
}

/// The blocks around `index` that a walk over a whole tree will probably want as well. A commit
/// writes its pages side by side.
pub(crate) fn neighbourhood(index: u64) -> Range<u64> {
    index & !63..(index | 63).saturating_add(1)
}
