//! The rate limits and the totals that all connections share.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::feed::{Query, Summary};
use crate::net::Limiter;

/// Answers up to this size overtake larger ones.
pub(super) const SMALL_ANSWER: u64 = 64 << 10;

#[derive(Default)]
pub(crate) struct Traffic {
    pub upload: Limiter,
    pub download: Limiter,
    fetched: AtomicU64,
    served: AtomicU64,
    rejected: AtomicU64,
}

/// Counts since the start.
pub(crate) struct Totals {
    pub bytes_fetched: u64,
    pub bytes_served: u64,
    pub proofs_rejected: u64,
}

impl Traffic {
    pub fn totals(&self) -> Totals {
        Totals {
            bytes_fetched: self.fetched.load(Relaxed),
            bytes_served: self.served.load(Relaxed),
            proofs_rejected: self.rejected.load(Relaxed),
        }
    }

    pub(super) fn count_fetched(&self, bytes: u64) {
        self.fetched.fetch_add(bytes, Relaxed);
    }

    pub(super) fn count_served(&self, bytes: u64) {
        self.served.fetch_add(bytes, Relaxed);
    }

    pub(super) fn count_rejection(&self) {
        self.rejected.fetch_add(1, Relaxed);
    }
}

pub(super) fn expected_size(query: &Query, summary: Summary) -> u64 {
    match query {
        Query::Blocks(blocks) => summary.bytes_of(blocks.end.saturating_sub(blocks.start)),
        Query::Bytes(bytes) => summary.bytes_of(1).max(bytes.end.saturating_sub(bytes.start)),
        Query::Consistency(_) | Query::Head | Query::Question(_) | Query::Sealed(_) => 0,
        Query::CommitBefore(_) => summary.bytes_of(1),
        Query::Marks { .. } | Query::Boundary(_) => 0,
    }
}
