//! The appends to one feed that wait for their turn.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::Instant;

use crate::error::Result;
use crate::merkle::Blocks;

/// Where an append is told its blocks, once they are durable.
pub(crate) type Receipt = oneshot::Sender<Result<Range<u64>>>;

#[derive(Default)]
pub(crate) struct AppendQueue {
    head_check: tokio::sync::Mutex<HeadCheck>,
    turn: Arc<tokio::sync::Mutex<()>>,
    waiting: Mutex<Vec<(Blocks, Receipt)>>,
}

/// How far a writer has come with asking its peers whether they have a longer head.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum HeadCheck {
    #[default]
    Due,
    /// Nobody had answered by then, and the feed had this length.
    Unanswered {
        at: Instant,
        length: u64,
    },
    Done,
}

impl AppendQueue {
    /// Appends wait while the peers are asked.
    pub async fn head_check(&self) -> tokio::sync::MutexGuard<'_, HeadCheck> {
        self.head_check.lock().await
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
