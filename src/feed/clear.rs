//! Gives up blocks, and frees their disk space.

use std::ops::Range;

use super::store::Store;
use crate::merkle::NodeIndex;
use crate::runs::Runs;
use crate::storage::{Mode, Name, StorageError, TreeFile};

impl Store {
    /// Fails for what would keep [`Self::clear`] from freeing `blocks`. Changes nothing.
    pub fn check_clear(&self, blocks: Range<u64>) -> Result<(), StorageError> {
        let _writing = self.writing.lock();
        let mut kept = self.held(Runs::clone);
        kept.remove(blocks.clone());
        self.gaps_around(&kept, blocks)?;
        // Not every file system can punch holes, and one beyond the end frees nothing.
        let data = self.folder.open(Name::Data, Mode::Write)?;
        let end = data.len()?;
        data.punch(end..end + 1)
    }

    /// Stops holding `blocks`, and frees their disk space. Their tree nodes stay.
    pub fn clear(&self, blocks: Range<u64>) -> Result<(), StorageError> {
        self.release(blocks.clone());
        // No bit may still claim the blocks once their bytes are gone.
        self.checkpoint()?;
        self.free(blocks)
    }

    /// Like [`Self::clear`], for a disk that has no room for a checkpoint. Until one succeeds, the
    /// caller must clear the blocks again after a crash.
    pub fn clear_unrecorded(&self, blocks: Range<u64>) -> Result<(), StorageError> {
        self.release(blocks.clone());
        self.free(blocks)
    }

    fn release(&self, blocks: Range<u64>) {
        let _pin = self.pin.write();
        let mut state = self.state.lock();
        let released = state.held.blocks.within(blocks).collect();
        state.lose(&released);
    }

    /// Frees the disk space of those of `blocks` that are not held.
    fn free(&self, blocks: Range<u64>) -> Result<(), StorageError> {
        let (_pin, _writing) = (self.pin.write(), self.writing.lock());
        let data = self.folder.open(Name::Data, Mode::Write)?;
        let gaps = self.gaps_around(&self.held(Runs::clone), blocks)?;
        gaps.into_iter().filter(|bytes| !bytes.is_empty()).try_for_each(|bytes| data.punch(bytes))
    }

    /// The bytes of each gap in `held` that touches `blocks`. Whole gaps are freed, since a disk
    /// block may span the edge of an earlier clear.
    fn gaps_around(
        &self,
        held: &Runs,
        blocks: Range<u64>,
    ) -> Result<Vec<Range<u64>>, StorageError> {
        let tree = TreeFile::open(&self.folder, Mode::Read)?;
        held.gaps(0..self.summary().length)
            .filter(|gap| gap.start.max(blocks.start) < gap.end.min(blocks.end))
            .map(|gap| {
                Ok(self.proven_offset(&tree, gap.start)?..self.proven_offset(&tree, gap.end)?)
            })
            .collect()
    }

    /// Where `block` starts. It borders on a held block or an end of the feed, so the nodes
    /// before it are held. They are verified, because a wrong offset would free held bytes.
    fn proven_offset(&self, tree: &TreeFile, block: u64) -> Result<u64, StorageError> {
        if block > 0
            && self.verifier().node(&self.prove_node(NodeIndex::last_root(block))?).is_err()
        {
            return Err(Name::Tree.damaged("does not match the signatures"));
        }
        tree.byte_offset(block)
    }
}
