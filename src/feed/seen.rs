//! Lets a block that is served again and again be checked faster than by its signed hash.
//!
//! The bytes of a block never change. So once they are verified, only rot can make a later read differ,
//! and a checksum shows that at a tenth of the cost. No peer's bytes are ever checked in this way.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{ReadError, Store};
use crate::keys::random;
use crate::merkle::Blocks;

/// 2 MiB, which is for 16 GiB of files.
const SLOTS: u64 = 1 << 18;

/// The checksums of blocks that were verified, of all feeds. A block takes the slot of an earlier one.
pub(crate) struct SeenBlocks {
    secret: u64,
    slots: OnceLock<Box<[AtomicU64]>>,
}

impl SeenBlocks {
    pub fn new() -> Self {
        Self { secret: u64::from_ne_bytes(random()), slots: OnceLock::new() }
    }

    /// The slot and the checksum of each block. Both depend on the block's feed and index.
    fn checksums(&self, store: &Store, first: u64, blocks: &Blocks) -> Vec<(&AtomicU64, u64)> {
        let slots = self.slots.get_or_init(|| (0..SLOTS).map(|_| AtomicU64::new(0)).collect());
        let feed = xxh3_64_with_seed(store.key().as_bytes(), self.secret);
        let checksum = |(index, block): (u64, &[u8])| {
            let place = feed.wrapping_add(index);
            (&slots[(place % SLOTS) as usize], xxh3_64_with_seed(block, place))
        };
        (first..).zip(blocks.iter()).map(checksum).collect()
    }
}

impl Store {
    /// Like [`Self::read`] without the proof, and faster for blocks that it has `seen`.
    pub fn read_seen(&self, blocks: Range<u64>, seen: &SeenBlocks) -> Result<Blocks, ReadError> {
        if let Ok(slice) = self.prove(blocks.clone(), u64::MAX) {
            let checksums = seen.checksums(self, blocks.start, &slice.blocks);
            let is_seen = checksums.iter().all(|(slot, sum)| slot.load(Relaxed) == *sum);
            if is_seen || self.verifier().slice(&slice).is_ok() {
                checksums.iter().for_each(|(slot, sum)| slot.store(*sum, Relaxed));
                return Ok(slice.blocks);
            }
        }
        Ok(self.read(blocks, u64::MAX)?.blocks)
    }
}
