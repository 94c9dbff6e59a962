//! The appends to one feed that wait for their turn.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, oneshot};

use crate::error::Result;
use crate::merkle::Blocks;

/// Where an append is told its blocks, once they are durable.
pub(crate) type Receipt = oneshot::Sender<Result<Range<u64>>>;

#[derive(Default)]
pub(crate) struct AppendQueue {
    before_first: OnceCell<()>,
    turn: Arc<tokio::sync::Mutex<()>>,
    waiting: Mutex<Vec<(Blocks, Receipt)>>,
}

impl AppendQueue {
    /// Set once all that must precede the first append is done.
    pub fn before_first(&self) -> &OnceCell<()> {
        &self.before_first
    }

    /// Whoever holds this is the feed's only writer.
    pub async fn turn(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.turn.clone().lock_owned().await
    }

    /// Dropping the receiver withdraws `blocks`, unless they are being committed.
    pub fn push(&self, blocks: Blocks) -> oneshot::Receiver<Result<Range<u64>>> {
        let (receipt, receiver) = oneshot::channel();
        self.waiting.lock().push((blocks, receipt));
        receiver
    }

    /// The batches whose callers still wait.
    pub fn take(&self) -> (Vec<Blocks>, Vec<Receipt>) {
        let waiting = std::mem::take(&mut *self.waiting.lock());
        waiting.into_iter().filter(|(_, receipt)| !receipt.is_closed()).unzip()
    }
}
