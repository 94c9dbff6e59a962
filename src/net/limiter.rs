//! A rate limit that all of a node's connections share.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

/// Unused time that can be made up for, and how far urgent bytes may run ahead of the rate.
const BURST: Duration = Duration::from_millis(100);
const OVERDRAFT: Duration = Duration::from_millis(500);
/// The rate may change during a wait.
const RECHECK: Duration = Duration::from_millis(250);

#[derive(Debug, Default)]
pub(crate) struct Limiter {
    /// Bytes a second, or 0 for no limit.
    rate: AtomicU64,
    /// When all that was taken so far is paid for.
    paid_at: Mutex<Option<Instant>>,
    /// Serves those who wait in the order in which they came.
    queue: tokio::sync::Mutex<()>,
}

impl Limiter {
    pub fn set_rate(&self, bytes_per_second: u64) {
        if self.rate.swap(bytes_per_second, Relaxed) != bytes_per_second {
            *self.paid_at.lock() = None;
        }
    }

    /// How much to take at a time, so that no one holds up the others for long.
    pub fn piece_size(&self) -> usize {
        match self.rate.load(Relaxed) {
            0 => usize::MAX,
            rate => (rate / 8).clamp(1024, 1 << 24) as usize,
        }
    }

    /// Waits until `bytes` may pass. Urgent ones skip the queue, but count against the rate.
    pub async fn take(&self, bytes: u64, is_urgent: bool) {
        if self.rate.load(Relaxed) == 0 {
            return;
        }
        if is_urgent {
            while self.is_overdrawn() {
                sleep(self.debt().saturating_sub(OVERDRAFT).min(RECHECK)).await;
            }
            return self.charge(bytes);
        }
        let _turn = self.queue.lock().await;
        // Only the debt of this moment counts, or urgent bytes could keep the queue waiting.
        let due = Instant::now() + self.debt();
        while let wait = self.debt().min(due - Instant::now())
            && !wait.is_zero()
        {
            sleep(wait.min(RECHECK)).await;
        }
        self.charge(bytes);
    }

    pub fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Relaxed)).filter(|&rate| rate > 0)
    }

    /// Whether even urgent bytes would have to wait.
    pub fn is_overdrawn(&self) -> bool {
        self.debt() > OVERDRAFT
    }

    /// Counts bytes that could not wait.
    pub fn charge(&self, bytes: u64) {
        let rate @ 1.. = self.rate.load(Relaxed) else { return };
        let (mut paid_at, now) = (self.paid_at.lock(), Instant::now());
        let start = paid_at.map_or(now, |at| at.max(now.checked_sub(BURST).unwrap_or(now)));
        *paid_at = Some(start + Duration::from_secs_f64(bytes as f64 / rate as f64));
    }

    fn debt(&self) -> Duration {
        self.paid_at.lock().map_or(Duration::ZERO, |at| at - Instant::now())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn holds_the_rate_and_lets_urgent_bytes_overtake() {
        let (limiter, start) = (Limiter::default(), Instant::now());
        limiter.set_rate(8000);
        let bulk = async {
            for _ in 0..81 {
                limiter.take(1000, false).await;
            }
        };
        let urgent = async {
            sleep(Duration::from_millis(1010)).await;
            limiter.take(2000, true).await;
            start.elapsed()
        };
        assert_eq!(tokio::join!(bulk, urgent).1, Duration::from_millis(1010));
        assert_eq!(start.elapsed(), Duration::from_millis(10_250));
    }
}
