//! What the gateway has done, for the metrics and the status page.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct GatewayCounts {
    pub requests: Count,
    /// Requests and downloads that failed through no fault of the client's.
    pub failures: Count,
    /// The bytes of files, values and logs.
    pub bytes: Count,
}

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}
