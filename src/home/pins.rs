//! The versions of a map or a folder that are being read, and must not be pruned meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// How many pins there are on each commit block.
#[derive(Clone, Default)]
pub(crate) struct Pins(Arc<Mutex<BTreeMap<u64, usize>>>);

/// Keeps the version of a commit block, and all later ones, until it is dropped.
pub(crate) struct Pin {
    pins: Pins,
    block: u64,
}

impl Pins {
    pub fn pin(&self, block: u64) -> Pin {
        *self.0.lock().entry(block).or_default() += 1;
        Pin { pins: self.clone(), block }
    }

    pub fn lowest(&self) -> u64 {
        self.0.lock().first_key_value().map_or(u64::MAX, |(block, _)| *block)
    }
}

impl Pin {
    /// Also keeps the versions from `block` on.
    pub fn extend_to(&mut self, block: u64) {
        if block < self.block {
            *self = self.pins.pin(block);
        }
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = self.pins.0.lock();
        let count = pins.entry(self.block).or_insert(1);
        *count -= 1;
        if *count == 0 {
            pins.remove(&self.block);
        }
    }
}
