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

    /// The commit block of a version before the newest, or `None` if that has been pruned.
    fn earlier_commit(&mut self, index: u64) -> Result<Option<Bytes>, TreeError> {
        self.block(index).map(Some)
    }

    /// The nearest commit block below `index` that is here, and is known for one without a pointer
    /// to it. A copy that has missed some versions gets to those before the gap in this way.
    fn held_commit_before(&mut self, _index: u64) -> Result<Option<u64>, TreeError> {
        Ok(None)
    }

    /// The same, of those that peers have too.
    fn any_commit_before(&mut self, index: u64) -> Result<Option<u64>, TreeError> {
        self.held_commit_before(index)
    }

    /// Whether block `index` is neither here nor offered by a peer, now that those have answered.
    fn is_out_of_reach(&mut self, _index: u64) -> Result<bool, TreeError> {
        Ok(false)
    }

    /// A block, if it is here and sound. No peer is asked.
    fn held_block(&mut self, index: u64) -> Option<Bytes> {
        self.block(index).ok()
    }

    /// Whether `blocks` are all here. They are not read.
    fn holds(&self, blocks: Range<u64>) -> bool {
        blocks.end <= self.length()
    }

    /// Returns once `blocks` are all here.
    fn fetch(&mut self, _blocks: &Runs) -> Result<(), TreeError> {
        Ok(())
    }

    /// A hint that `blocks` are about to be read.
    fn prefetch(&mut self, _blocks: Runs) {}

    /// Appends a block to the commit in progress, and returns its index.
    fn push(&mut self, _block: &[u8]) -> Result<u64, TreeError> {
        Err(TreeError::Malformed("a write outside of a commit"))
    }

    /// Sets the point of the commit in progress that [`Self::roll_back`] returns to.
    fn set_savepoint(&mut self) {}

    fn roll_back(&mut self) -> Result<(), TreeError> {
        Err(TreeError::Malformed("a write outside of a commit"))
    }

    /// Takes back every block of the commit in progress.
    fn discard(&mut self) {}

    /// Signs the commit in progress, and makes it durable.
    fn sign(&mut self) -> Result<(), TreeError> {
        Ok(())
    }
}

/// A feed that asks no peer. A block that is not here is [`TreeError::Blinded`].
pub(crate) struct HeldOnly<'a>(pub &'a mut dyn BlockSource);

impl BlockSource for HeldOnly<'_> {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        if !self.holds(index..index.saturating_add(1)) {
            return Err(TreeError::Blinded);
        }
        self.0.held_block(index).ok_or(TreeError::Malformed("a block that cannot be read"))
    }

    fn length(&self) -> u64 {
        self.0.length()
    }

    fn earlier_commit(&mut self, index: u64) -> Result<Option<Bytes>, TreeError> {
        self.holds(index..index + 1).then(|| self.block(index)).transpose()
    }

    fn held_commit_before(&mut self, index: u64) -> Result<Option<u64>, TreeError> {
        self.0.held_commit_before(index)
    }

    fn holds(&self, blocks: Range<u64>) -> bool {
        self.0.holds(blocks)
    }

    fn fetch(&mut self, blocks: &Runs) -> Result<(), TreeError> {
        if blocks.iter().all(|run| self.holds(run)) { Ok(()) } else { Err(TreeError::Blinded) }
    }
}

/// The blocks around `index` that a walk over a whole tree will probably want as well. A commit
/// writes its pages side by side.
pub(crate) fn neighbourhood(index: u64) -> Range<u64> {
    index & !63..(index | 63).saturating_add(1)
}
