//! Hands blocks from a download to a reader that waits for them, so that they are not read back
//! and hashed a second time.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, Weak};

use crate::merkle::Slice;

const MAX_BYTES: usize = 8 << 20;
const MAX_SLICES: usize = 64;

/// Slices that were verified and stored since the last checkpoint.
#[derive(Default)]
pub(super) struct Handover {
    readers: Weak<()>,
    slices: VecDeque<Slice>,
}

/// Slices are kept only while there is one of these.
pub(crate) struct Interest(#[expect(dead_code, reason = "only counted")] Arc<()>);

impl Handover {
    pub fn offer(&mut self, slice: &Slice) {
        let size = |slice: &Slice| slice.blocks.data().len();
        let bytes = size(slice) + self.slices.iter().map(size).sum::<usize>();
        // A reader that lags gets to the oldest first.
        if self.readers.strong_count() > 0 && bytes <= MAX_BYTES && self.slices.len() < MAX_SLICES {
            self.slices.push_back(slice.clone());
        }
    }

    pub fn interest(&mut self) -> Interest {
        let shared = self.readers.upgrade().unwrap_or_default();
        self.readers = Arc::downgrade(&shared);
        Interest(shared)
    }

    pub fn take(&mut self, blocks: Range<u64>) -> Option<Slice> {
        let fits = |found: Range<u64>| found.start == blocks.start && found.end <= blocks.end;
        self.slices.remove(self.slices.iter().position(|slice| fits(slice.range()))?)
    }

    pub fn clear(&mut self) {
        self.slices = VecDeque::new();
    }
}
