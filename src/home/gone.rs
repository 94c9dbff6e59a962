//! The blocks that a feed's peers had given up before this copy got them.

use parking_lot::Mutex;

use crate::runs::Runs;

/// The scheduler decides what is gone. This keeps its word for the record, the log and reports.
pub(crate) struct GoneBlocks(Mutex<Sets>);

struct Sets {
    gone: Runs,
    unlogged: Runs,
    /// Counts the blocks that expired here before they came, until that is logged.
    skipped: u64,
}

impl GoneBlocks {
    pub(super) fn new(gone: Runs) -> Self {
        Self(Mutex::new(Sets { gone, unlogged: Runs::default(), skipped: 0 }))
    }

    pub fn get(&self) -> Runs {
        self.0.lock().gone.clone()
    }

    /// Returns whether that is a change. Only those that were `wanted` are worth a line in the log.
    pub fn set(&self, gone: Runs, wanted: impl FnOnce() -> Runs) -> bool {
        let old = std::mem::replace(&mut self.0.lock().gone, gone.clone());
        let new = gone.without(&old);
        if !new.is_empty() {
            let missed = new.shared_with(&wanted());
            self.0.lock().unlogged.insert_all(&missed);
        }
        old != gone
    }

    pub(super) fn count_skipped(&self, blocks: u64) {
        self.0.lock().skipped += blocks;
    }

    pub fn has_skipped(&self) -> bool {
        self.0.lock().skipped > 0
    }

    pub fn take_skipped(&self) -> u64 {
        std::mem::take(&mut self.0.lock().skipped)
    }

    pub fn has_unlogged(&self) -> bool {
        !self.0.lock().unlogged.is_empty()
    }

    pub fn take_unlogged(&self) -> Runs {
        std::mem::take(&mut self.0.lock().unlogged)
    }
}
