//! How long to wait before a peer is tried again.

use std::time::Duration;

use tokio::time::Instant;

/// A connection that lasted this long ends the backoff.
pub(super) const HEALTHY_SESSION: Duration = Duration::from_secs(2);
const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The wait grows to a tenth of the time that the peer has been away, within these two bounds.
pub(super) const LEAST_CAP: Duration = Duration::from_secs(1);
const GREATEST_CAP: Duration = Duration::from_secs(20);

pub(super) struct Backoff {
    since: Instant,
    delay: Duration,
}

impl Backoff {
    pub fn new() -> Self {
        Self { since: Instant::now(), delay: FIRST_RETRY }
    }

    pub fn has_retried(&self) -> bool {
        self.delay > FIRST_RETRY
    }

    /// With jitter, so that the peers of a restarted node do not all return at once.
    pub fn next(&mut self) -> Duration {
        let cap = (self.since.elapsed() / 10).clamp(LEAST_CAP, GREATEST_CAP);
        let next = cap.min(self.delay * 2);
        std::mem::replace(&mut self.delay, next).mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}
