//! Finds versions in a copy that lacks some commit blocks, without asking a peer.

use std::ops::Range;

use super::{BlockSource, FeedKind, Version};
use crate::trees::witness::TreeError;

type Found = Result<Option<Version>, TreeError>;

impl Version {
    /// The newest version whose commit block is here and known for one.
    pub fn newest_held(blocks: &mut dyn BlockSource, kind: FeedKind) -> Found {
        let (empty, length) = (Self::first(blocks, kind)?, blocks.length());
        let block = if length > 1 && is_held(blocks, length - 1) {
            Some(length - 1)
        } else {
            blocks.held_commit_before(length)?
        };
        empty.read_held(blocks, block)
    }

    /// The same, of the versions before this one.
    pub fn held_before(&self, blocks: &mut dyn BlockSource) -> Found {
        let block = match self.steps_back().find(|&(_, block)| is_held(blocks, block)) {
            Some((number, block)) if number + 1 == self.number => Some(block),
            step => blocks.held_commit_before(self.block)?.max(step.map(|(_, block)| block)),
        };
        self.read_held(blocks, block)
    }

    /// The blocks at the end of `run` that come after everything that even looks like a commit block.
    pub fn uncommitted_end(
        blocks: &mut dyn BlockSource,
        kind: FeedKind,
        run: Range<u64>,
    ) -> Result<Range<u64>, TreeError> {
        let empty = Self::first(blocks, kind)?;
        for index in run.clone().rev() {
            if empty.decode(index, blocks.block(index)?).is_ok() {
                return Ok(index + 1..run.end);
            }
        }
        Ok(run)
    }

    pub(super) fn find_held(blocks: &mut dyn BlockSource, kind: FeedKind, number: u64) -> Found {
        let mut found = Self::newest_held(blocks, kind)?;
        while let Some(version) = found.take_if(|version| version.number > number) {
            let steps = version.steps_back().take_while(|&(earlier, _)| earlier >= number);
            found = match steps.filter(|&(_, block)| is_held(blocks, block)).last() {
                Some((_, block)) => version.read_held(blocks, Some(block))?,
                None => version.held_before(blocks)?,
            };
        }
        Ok(found.filter(|version| version.number == number))
    }

    fn read_held(&self, blocks: &mut dyn BlockSource, block: Option<u64>) -> Found {
        block.map(|block| self.decode(block, blocks.block(block)?)).transpose()
    }
}

/// Block 0 is no commit block.
fn is_held(blocks: &dyn BlockSource, block: u64) -> bool {
    block > 0 && blocks.holds(block..block + 1)
}
