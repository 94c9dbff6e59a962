//! Reads blocks with their proofs, for local readers and for peers.

use std::ops::Range;

use super::{Answer, Interest, MAX_PUSH_BYTES, News, Query, Store};
use crate::error::{Error, ErrorKind};
use crate::keys::Signature;
use crate::merkle::{
    Blocks, MAX_BLOCK_SIZE, MAX_SLICE_BLOCKS, NodeIndex, NodeProof, Path, Slice, Time,
};
use crate::storage::{Mode, Name, SignatureFile, StorageError, TreeFile};

/// A slice stops before it passes this size, unless it has one block only.
const SLICE_BYTES: u64 = 2 << 20;
/// How far back signatures are searched for a peer. In a folder, that is 256 GiB.
const FARTHEST_COMMIT: u64 = 1 << 22;
const SIZES_PER_READ: u64 = 512;

#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("block {0} is not held")]
    Missing(u64),
    #[error("blocks {0:?} do not match their signed hashes")]
    Corrupt(Range<u64>),
    #[error(transparent)]
    Storage(#[from] StorageError),
}

/// Where a byte of the feed is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Seek {
    /// In this block, which is held.
    Held(u64),
    /// Probably in one of these blocks. Only a held block proves the sizes around it.
    Among(Range<u64>),
}

impl Store {
    /// Verifies and returns some blocks from the start of `blocks`, up to the last that starts
    /// before byte `until`.
    ///
    /// Damage is mended if it can be. Otherwise the damaged blocks become missing.
    pub fn read(&self, blocks: Range<u64>, until: u64) -> Result<Slice, ReadError> {
        let verified = || {
            let slice = self.prove(blocks.clone(), until)?;
            self.verifier().slice(&slice).map_err(|_| ReadError::Corrupt(slice.range()))?;
            Ok(slice)
        };
        match verified() {
            Err(ReadError::Corrupt(suspects)) => {
                self.recheck(suspects)?;
                verified()
            }
            other => other,
        }
    }

    /// Block 0, if it is held and has exactly `size` bytes. Nothing is mended on a failure.
    pub fn first_block(&self, size: usize) -> Result<Option<Slice>, ReadError> {
        if TreeFile::open(&self.folder, Mode::Read)?.sizes(0..1)? != [size as u64] {
            return self.first_gap(0..1).map_or(Ok(None), |_| Err(ReadError::Missing(0)));
        }
        let slice = self.prove(0..1, u64::MAX)?;
        self.verifier().slice(&slice).map_err(|_| ReadError::Corrupt(0..1))?;
        Ok(Some(slice))
    }

    /// Reads one block. If it is the last of the head of `length`, it is proven under that very
    /// head, also when a newer one has come since.
    pub fn read_under(&self, block: u64, length: u64) -> Result<Slice, ReadError> {
        let mut slice = self.read(block..block + 1, u64::MAX)?;
        if block + 1 == length && slice.path.length != length {
            let tree = TreeFile::open(&self.folder, Mode::Read)?;
            slice.path = Path::build(0, block..length, length, self.signature(length)?, |index| {
                tree.node(index)
            })?;
        }
        Ok(slice)
    }

    /// The last of `blocks` that is held, and ends a head whose signature is here.
    pub fn last_block_of_a_head(&self, blocks: Range<u64>) -> Result<Option<u64>, ReadError> {
        let signatures = SignatureFile::open(&self.folder, Mode::Read)?;
        let held: Vec<_> = self.held(|held| held.within(blocks).collect());
        for run in held.into_iter().rev() {
            let mut lengths = run.start + 1..run.end + 1;
            while let Some(length) = signatures.last_present(lengths.clone())? {
                let slice = self.read_under(length - 1, length)?;
                if slice.path.length == length && self.verifier().slice(&slice).is_ok() {
                    return Ok(Some(length - 1));
                }
                lengths.end = length;
            }
        }
        Ok(None)
    }

    /// Answers a peer, if we can. The peer verifies the answer, so we do not.
    pub fn answer(&self, query: &Query) -> Result<Option<Answer>, StorageError> {
        let (forked, suspect) = {
            let state = self.state.lock();
            (state.fork.is_some(), state.suspect)
        };
        if forked {
            return Ok(None);
        }
        self.build_answer(query, suspect)
    }

    /// Looks for damage behind an answer that a peer rejected.
    pub fn recheck_answer(&self, query: &Query) -> Result<(), StorageError> {
        self.build_answer(query, true).map(drop)
    }

    /// The newest head, for a peer that last heard of length `since`, with the blocks to `push`.
    /// What cannot be read is left out, and the peer asks for it.
    pub fn news(&self, since: u64, push: Option<Range<u64>>) -> News {
        let push = push.and_then(|blocks| self.push(blocks));
        let consistency = match push.is_none().then(|| self.answer(&Query::Consistency(since))) {
            Some(Ok(Some(Answer::Consistency(consistency)))) => Some(consistency),
            _ => None,
        };
        News { head: self.state.lock().head.as_deref().cloned(), consistency, push }
    }

    /// [`Self::news`], if that takes no file.
    pub fn news_at_hand(&self, since: u64, push: Option<Range<u64>>) -> Option<News> {
        let state = self.state.lock();
        let push = match push {
            Some(blocks) => Some(state.latest.as_deref().filter(|slice| slice.range() == blocks)?),
            None if since >= state.length => None,
            None => return None,
        };
        Some(News { head: state.head.as_deref().cloned(), consistency: None, push: push.cloned() })
    }

    /// The last append, if it starts at `block` and is still in memory. Touches no file.
    pub fn latest(&self, block: u64) -> Option<Slice> {
        self.state.lock().latest.as_deref().filter(|slice| slice.range().start == block).cloned()
    }

    /// Lets [`Self::take_downloaded`] find something, for as long as it lives.
    pub fn interest_in_downloads(&self) -> Interest {
        self.state.lock().handover.interest()
    }

    /// Some blocks from the start of `blocks`, if they have just arrived. Touches no file.
    pub fn take_downloaded(&self, blocks: Range<u64>) -> Option<Slice> {
        self.state.lock().handover.take(blocks)
    }

    /// Finds the block that holds `byte`.
    pub fn seek(&self, byte: u64) -> Result<Seek, StorageError> {
        self.seek_without(byte, |_| 0)
    }

    /// Like [`Self::seek`], where the `overhead` of each run of blocks does not count.
    pub fn seek_without(
        &self,
        byte: u64,
        overhead: fn(Range<u64>) -> u64,
    ) -> Result<Seek, StorageError> {
        let tree = TreeFile::open(&self.folder, Mode::Read)?;
        let size = |index: NodeIndex| {
            tree.node(index).map(|node| node.size.saturating_sub(overhead(index.blocks())))
        };
        let length = self.summary().length;
        let (mut blocks, mut offset) = (0..length, 0u64);
        for depth in (0..u64::BITS - length.leading_zeros()).rev() {
            let index = NodeIndex::new(depth, blocks.start >> depth);
            if self.state.lock().holds(index) {
                match offset.saturating_add(size(index)?) {
                    end if end <= byte => (blocks.start, offset) = (index.blocks().end, end),
                    _ => blocks.end = index.blocks().end,
                }
            }
        }
        let found = self.held(|held| held.contains(blocks.start))
            && byte - offset < size(NodeIndex::leaf(blocks.start))?;
        Ok(if found { Seek::Held(blocks.start) } else { Seek::Among(blocks) })
    }

    /// Where `block` starts among the feed's bytes, unverified. It or the block before it must be
    /// held.
    pub fn byte_offset(&self, block: u64) -> Result<u64, StorageError> {
        TreeFile::open(&self.folder, Mode::Read)?.byte_offset(block)
    }

    /// The bytes below a node, if it is held. Unverified.
    pub fn size_below(&self, index: NodeIndex) -> Result<Option<u64>, StorageError> {
        let size = TreeFile::open(&self.folder, Mode::Read)?.node(index)?.size;
        Ok(self.state.lock().holds(index).then_some(size))
    }

    /// The stored signature for `length`, unverified.
    pub(super) fn signature(&self, length: u64) -> Result<Signature, StorageError> {
        let known = {
            let state = self.state.lock();
            let head = state.head.as_ref().filter(|head| head.length == length);
            head.map(|head| head.signature).or(state.pending.signatures.get(&length).copied())
        };
        known.map_or_else(|| SignatureFile::open(&self.folder, Mode::Read)?.get(length), Ok)
    }

    /// Proves a held node under the newest head that it has a path to.
    pub(super) fn prove_node(&self, index: NodeIndex) -> Result<NodeProof, StorageError> {
        let length = self.state.lock().head_above(index);
        let tree = TreeFile::open(&self.folder, Mode::Read)?;
        NodeProof::build(index, length, self.signature(length)?, |index| tree.node(index))
    }

    fn push(&self, blocks: Range<u64>) -> Option<Slice> {
        let query = Query::Blocks(blocks);
        let Answer::Slice(slice) = self.answer(&query).ok()?? else { return None };
        if slice.blocks.data().len() as u64 > MAX_PUSH_BYTES {
            // Only a rotten size does this, and the peer would hang up instead of saying so.
            _ = self.recheck_answer(&query);
            return None;
        }
        Some(slice)
    }

    fn build_answer(&self, query: &Query, verify: bool) -> Result<Option<Answer>, StorageError> {
        let (blocks, until) = match query {
            Query::Head => return Ok(self.state.lock().head.as_deref().cloned().map(Answer::Head)),
            Query::Question(_) | Query::Sealed(_) => return Ok(None),
            Query::Marks { after, limit } => {
                let marks = self.marks_beyond(*after, *limit)?;
                return Ok((!marks.is_empty()).then_some(Answer::Marks(marks)));
            }
            Query::Boundary(edge) => {
                return Ok(Some(Answer::Boundary(self.boundary(*edge, Time::now())?.into())));
            }
            Query::Consistency(length) => {
                return Ok(self.prove_consistency(*length, verify)?.map(Answer::Consistency));
            }
            Query::CommitBefore(block) => return slice_if_sound(self.commit_before(*block)),
            Query::Blocks(blocks) => (blocks.clone(), u64::MAX),
            Query::Bytes(bytes) => match self.seek(bytes.start)? {
                Seek::Held(block) if !bytes.is_empty() => (block..u64::MAX, bytes.end),
                _ => return Ok(None),
            },
        };
        let slice = if verify {
            self.read(blocks, until)
        } else {
            self.prove(blocks.clone(), until).or_else(|_| self.read(blocks, until))
        };
        slice_if_sound(slice)
    }

    fn commit_before(&self, block: u64) -> Result<Slice, ReadError> {
        let block = block.min(self.summary().length);
        let searched = block.saturating_sub(FARTHEST_COMMIT).max(1)..block;
        let found = self.last_block_of_a_head(searched)?.ok_or(ReadError::Missing(block))?;
        self.read_under(found, found + 1)
    }

    fn prove_consistency(
        &self,
        length: u64,
        verify: bool,
    ) -> Result<Option<NodeProof>, StorageError> {
        if !(1..self.summary().length).contains(&length) {
            return Ok(None);
        }
        let index = NodeIndex::last_root(length);
        if !self.state.lock().holds(index) {
            return Ok(None);
        }
        let proof = self.prove_node(index)?;
        if verify && self.verifier().node(&proof).is_err() {
            self.recheck(length - 1..length)?;
            return Ok(None);
        }
        // The node may have expired while it was read.
        Ok(Some(proof).filter(|proof| proof.path.length > length && self.state.lock().holds(index)))
    }

    /// Reads blocks from the start of `blocks` that start before byte `until`, unverified.
    pub(super) fn prove(&self, blocks: Range<u64>, until: u64) -> Result<Slice, ReadError> {
        let start = blocks.start;
        let held = self.state.lock().held_prefix(blocks).ok_or(ReadError::Missing(start))?;
        let tree = TreeFile::open(&self.folder, Mode::Read)?;
        let offset = tree.byte_offset(start)?;
        let sizes = pick_sizes(&tree, held, until.saturating_sub(offset))?;
        let blocks = start..start + sizes.len() as u64;
        let corrupt = || ReadError::Corrupt(blocks.clone());

        // The nodes left of a held block are held, so the last block decides the head.
        let length = self.state.lock().head_above(NodeIndex::leaf(blocks.end - 1));
        let path = Path::build(0, blocks.clone(), length, self.signature(length)?, |index| {
            tree.node(index)
        })?;
        let total = sizes.iter().map(|&size| size as usize).sum();
        let data = self.folder.open(Name::Data, Mode::Read)?.read(offset, total)?;
        // The blocks may have been cleared while they were read.
        if self.first_gap(blocks.clone()).is_some() {
            return Err(corrupt());
        }
        Ok(Slice { path, blocks: Blocks::new(sizes, data.into()).ok_or_else(corrupt)? })
    }
}

fn slice_if_sound(slice: Result<Slice, ReadError>) -> Result<Option<Answer>, StorageError> {
    match slice {
        Ok(slice) => Ok(Some(Answer::Slice(slice))),
        Err(ReadError::Missing(_) | ReadError::Corrupt(_)) => Ok(None),
        Err(ReadError::Storage(error)) => Err(error),
    }
}

/// The sizes of as many of `blocks` as fit a slice and start within `bytes`: at least one.
fn pick_sizes(tree: &TreeFile, blocks: Range<u64>, bytes: u64) -> Result<Vec<u32>, ReadError> {
    let end = blocks.end.min(blocks.start + MAX_SLICE_BLOCKS);
    let (mut sizes, mut total) = (Vec::new(), 0u64);
    for start in (blocks.start..end).step_by(SIZES_PER_READ as usize) {
        for size in tree.sizes(start..end.min(start + SIZES_PER_READ))? {
            if !sizes.is_empty() && (total >= bytes || total.saturating_add(size) > SLICE_BYTES) {
                return Ok(sizes);
            }
            if size > MAX_BLOCK_SIZE as u64 {
                return Err(ReadError::Corrupt(start..start + 1));
            }
            sizes.push(size as u32);
            total += size;
        }
    }
    Ok(sizes)
}

impl From<ReadError> for Error {
    fn from(error: ReadError) -> Self {
        let kind = match &error {
            ReadError::Missing(_) => ErrorKind::Unavailable,
            ReadError::Corrupt(_) => ErrorKind::Verification,
            ReadError::Storage(error) => error.kind(),
        };
        Self::new(kind, error)
    }
}
