//! What a map or a folder remembers between prunings, while it is open.

use std::sync::atomic::Ordering::SeqCst;

use tokio::time::Instant;

use super::replica::Replica;
use crate::config::Retention;

pub(crate) struct Pruning {
    /// Before this, it is not worth repeating.
    pub not_before: Instant,
    /// The peers' length and the retention for which a paused feed last dropped blocks.
    pub room_made_for: Option<(u64, Retention)>,
}

impl Default for Pruning {
    fn default() -> Self {
        Self { not_before: Instant::now(), room_made_for: None }
    }
}

impl Replica {
    /// Whether only the blocks that something waits for are fetched, despite a subscription.
    pub fn is_suspended(&self) -> bool {
        self.is_suspended.load(SeqCst)
    }

    pub fn set_suspended(&self, is_suspended: bool) {
        self.is_suspended.store(is_suspended, SeqCst);
        self.note_new_start();
    }
}
