//! Tells whether answers for a feed are on their way, before any of them is whole.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// This much counts as progress. A peer that trickles less within a timeout has stalled.
const STEP: u64 = 16 << 10;

#[derive(Default)]
pub(crate) struct Arrivals(Mutex<State>);

#[derive(Default)]
struct State {
    /// The bytes since the last step.
    bytes: u64,
    last_step: Option<Instant>,
    last_wait: Option<Instant>,
}

impl Arrivals {
    pub fn count(&self, bytes: u64) {
        let mut state = self.0.lock();
        state.bytes += bytes;
        if state.bytes >= STEP {
            (state.bytes, state.last_step) = (0, Some(Instant::now()));
        }
    }

    /// Counts the `bytes` that our own rate limit has let pass during the last `period`, once,
    /// however many requests have waited for it.
    pub fn count_waited(&self, bytes: u64, period: Duration) {
        let mut state = self.0.lock();
        if state.last_wait.is_none_or(|last| last.elapsed() >= period) {
            state.last_wait = Some(Instant::now());
            drop(state);
            self.count(bytes);
        }
    }

    pub fn last_progress(&self) -> Option<Instant> {
        self.0.lock().last_step
    }
}
