//! Appends as transactions: write any amount, then sign and commit, or leave no trace.

use std::ops::Range;
use std::sync::Arc;

use super::{Secret, Store};
use crate::merkle::{Blocks, Frontier, Head, MAX_LENGTH};
use crate::storage::{File, Mode, Name, SignatureFile, StorageError, TreeFile};

/// An append in progress. Nothing of it is visible before [`Self::commit`].
///
/// If it is dropped, the next checkpoint or append removes what it wrote.
pub(crate) struct Append {
    store: Arc<Store>,
    /// The feed's length when the append began.
    start: u64,
    /// How many flushes had failed by then. Any later one may have cost this append its writes.
    failed_flushes: u64,
    frontier: Frontier,
    heads: Vec<Head>,
    data: File,
    tree: TreeFile,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AppendError {
    #[error("this copy has no secret key; only the feed's writer can append")]
    ReadOnly,
    #[error("the secret_key file does not belong to the feed's key; restore it from a backup")]
    WrongSecret,
    #[error("the feed has forked")]
    Forked,
    #[error("the newest head is damaged; run `feedmesh verify --repair`")]
    HeadDamaged,
    #[error("a peer showed a longer head of this feed, so this copy is behind")]
    Overtaken,
    #[error("another append is in progress")]
    Busy,
    #[error("a feed holds at most {MAX_LENGTH} blocks")]
    TooLong,
    #[error(transparent)]
    Storage(#[from] StorageError),
}

impl Store {
    /// Whether this copy holds the feed's secret key. The error says why not.
    pub fn check_writable(&self) -> Result<(), AppendError> {
        match self.secret {
            Secret::Absent => Err(AppendError::ReadOnly),
            Secret::Mismatched => Err(AppendError::WrongSecret),
            Secret::Valid(_) => Ok(()),
        }
    }

    pub fn begin_append(self: &Arc<Self>) -> Result<Append, AppendError> {
        self.check_writable()?;
        // Recovery finds an append only if everything before it is on the disk.
        let (start, unsettled) = {
            let state = self.state.lock();
            (state.length, state.settled != state.changed)
        };
        if unsettled {
            self.checkpoint()?;
        }
        let _writing = self.writing.lock();
        self.drop_tail()?;
        let data = self.folder.open(Name::Data, Mode::Write)?;
        let tree = TreeFile::open(&self.folder, Mode::Write)?;
        self.check_extends(start)?;

        let mut state = self.state.lock();
        if state.appending {
            return Err(AppendError::Busy);
        }
        (state.appending, state.has_tail) = (true, true);
        let frontier = Frontier::new(state.kind.unwrap_or_default(), state.head.as_deref());
        let (store, failed_flushes) = (self.clone(), state.failed_flushes);
        Ok(Append { store, start, failed_flushes, frontier, heads: Vec::new(), data, tree })
    }

    fn check_extends(&self, length: u64) -> Result<(), AppendError> {
        match self.summary() {
            summary if summary.forked => Err(AppendError::Forked),
            summary if summary.head_damaged => Err(AppendError::HeadDamaged),
            summary if summary.length.max(self.shown_length()) != length => {
                Err(AppendError::Overtaken)
            }
            _ => Ok(()),
        }
    }
}

impl Append {
    /// The feed's length once everything written so far is committed.
    pub fn length(&self) -> u64 {
        self.frontier.length()
    }

    /// Hashes and writes `blocks`. A failure ends the append.
    pub fn write(mut self, blocks: &Blocks) -> Result<Self, AppendError> {
        if self.length() + blocks.count() > MAX_LENGTH {
            return Err(AppendError::TooLong);
        }
        let offset = self.frontier.byte_length();
        let mut nodes = Vec::with_capacity(2 * blocks.sizes().len());
        for block in blocks.iter() {
            self.frontier.push(block, |index, node| nodes.push((index, node)));
        }
        nodes.sort_by_key(|&(index, _)| index);
        {
            let _writing = self.store.writing.lock();
            self.store.check_extends(self.start)?;
            self.data.write_through(offset, blocks.data())?;
            self.tree.write(&nodes)?;
        }
        Ok(self)
    }

    /// Signs what was written so far. Several batches can so share one commit.
    pub fn sign(&mut self) {
        let signed = self.heads.last().map_or(self.start, |head| head.length);
        if let Some(secret) = self.store.secret().filter(|_| self.length() > signed) {
            self.heads.push(self.frontier.sign(secret));
        }
    }

    /// Makes the append durable, and only then visible. Returns the new blocks.
    pub fn commit(mut self) -> Result<Range<u64>, AppendError> {
        self.sign();
        let store = &self.store;
        let _writing = store.writing.lock();
        store.check_extends(self.start)?;
        if let Some(head) = self.heads.last() {
            store.flush_blocks(&self.data, &self.tree)?;
            if store.state.lock().failed_flushes != self.failed_flushes {
                return Err(Name::Data.damaged("lost recent writes in a failed flush").into());
            }
            if let Err(error) = self.write_signatures() {
                // Best effort now, and certain before the next append.
                store.state.lock().appending = false;
                _ = store.drop_tail();
                return Err(error.into());
            }
            store.state.lock().extend(head.clone());
        }
        store.state.lock().has_tail = false;
        Ok(self.start..self.length())
    }

    fn write_signatures(&self) -> Result<(), StorageError> {
        let file = SignatureFile::open(&self.store.folder, Mode::Write)?;
        self.heads.iter().try_for_each(|head| file.put(head.length, &head.signature))?;
        file.0.flush()
    }
}

impl Drop for Append {
    fn drop(&mut self) {
        self.store.state.lock().appending = false;
    }
}
