//! Finds the block of an encrypted feed that holds a byte of its content.
//!
//! A peer can seek only among the stored bytes, and how those map to the content depends on the
//! block's index. So blocks are probed, and the proof of each tells on which side the byte lies.

use std::cmp::Ordering;
use std::ops::Range;

use super::Reader;
use crate::error::Result;
use crate::feed::Seek;
use crate::feed::layout::overhead;
use crate::handle::demand::gone_error;
use crate::runs::Runs;

/// Blocks that are known to include the wanted one, and their content.
struct Bracket {
    blocks: Range<u64>,
    bytes: Range<u64>,
    probes: u32,
}

impl Reader {
    /// `byte` must lie within the feed.
    pub(super) async fn search(&mut self, byte: u64) -> Result<u64> {
        let seek = self.feed.run(move |replica| replica.store().seek_without(byte, overhead));
        let likely = match seek.await? {
            Seek::Held(block) => return Ok(block),
            Seek::Among(blocks) => blocks,
        };
        let (feed, id) = (self.feed.clone(), self.feed.replica.id());
        if !feed.swarm().sessions.is_heard(id) {
            self.demand().try_head().await;
        }
        let summary = feed.replica.store().summary();
        let mut bracket =
            Bracket { blocks: 1..summary.length, bytes: 0..self.extent_of(summary), probes: 0 };
        loop {
            let (all, guess) = (Runs::from(bracket.blocks.clone()), bracket.guess(byte));
            let offered = all.without(&feed.swarm().sessions.unavailable(id, all.clone()));
            let block = match nearest(&offered, guess) {
                Some(block) => block,
                None => self.unless_gone(likely.start.max(bracket.blocks.start), byte).await?,
            };
            let stored = self.probe(block, byte).await?;
            let bytes = self.offset_of(block, stored.start)..self.offset_of(block + 1, stored.end);
            if bracket.narrow(block, bytes, byte).is_eq() || bracket.blocks.is_empty() {
                return Ok(block);
            }
        }
    }

    async fn unless_gone(&mut self, block: u64, byte: u64) -> Result<u64> {
        match self.gone_from(block).await {
            Some(gone) => Err(gone_error(gone, &format!("; byte {byte} is among them"))),
            None => Ok(block),
        }
    }
}

impl Bracket {
    /// Blocks of about one size are found by proportion. After a few misses, every other guess
    /// halves the bracket, which bounds the search for any sizes.
    fn guess(&self, byte: u64) -> u64 {
        let count = self.blocks.end.saturating_sub(self.blocks.start);
        let before = if self.probes > 3 && self.probes.is_multiple_of(2) {
            count / 2
        } else {
            let part = u128::from(byte.saturating_sub(self.bytes.start));
            let whole = u128::from(self.bytes.end.saturating_sub(self.bytes.start).max(1));
            (part.min(whole - 1) * u128::from(count) / whole) as u64
        };
        self.blocks.start + before
    }

    /// Takes in that `block` has the `bytes`. Returns on which side of it `byte` lies.
    fn narrow(&mut self, block: u64, bytes: Range<u64>, byte: u64) -> Ordering {
        self.probes += 1;
        if byte < bytes.start {
            (self.blocks.end, self.bytes.end) = (block.min(self.blocks.end - 1), bytes.start);
            Ordering::Less
        } else if byte >= bytes.end {
            (self.blocks.start, self.bytes.start) = (block + 1, bytes.end);
            Ordering::Greater
        } else {
            Ordering::Equal
        }
    }
}

fn nearest(blocks: &Runs, target: u64) -> Option<u64> {
    let before = blocks.within(0..target).next_back().map(|run| run.end - 1);
    let after = blocks.within(target..u64::MAX).next().map(|run| run.start);
    after.into_iter().chain(before).min_by_key(|block| block.abs_diff(target))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The most probes that any of some bytes takes among blocks of these sizes.
    fn most_probes(sizes: impl Iterator<Item = u64>) -> u32 {
        let mut starts = vec![0, 0];
        sizes.for_each(|size| starts.push(starts[starts.len() - 1] + size));
        let (length, total) = (starts.len() as u64 - 1, starts[starts.len() - 1]);
        let probes = |byte| {
            let mut bracket = Bracket { blocks: 1..length, bytes: 0..total, probes: 0 };
            loop {
                let block = bracket.guess(byte);
                assert!(bracket.blocks.contains(&block));
                let bytes = starts[block as usize]..starts[block as usize + 1];
                if bracket.narrow(block, bytes, byte).is_eq() {
                    return bracket.probes;
                }
            }
        };
        let mut rng = fastrand::Rng::with_seed(1);
        (0..2000).map(|_| rng.u64(..total)).chain([0, total - 1]).map(probes).max().unwrap()
    }

    #[test]
    fn even_blocks_take_one_probe_and_no_sizes_take_many() {
        let mut rng = fastrand::Rng::with_seed(2);
        assert_eq!(most_probes((0..100_000).map(|_| 4096)), 1);
        assert!(most_probes((0..100_000).map(|_| rng.u64(40..200))) <= 12);
        let lopsided =
            (0..100_000).map(|block| if block % 30_000 == 9 { 1 << 24 } else { block % 2 });
        assert!(most_probes(lopsided) <= 4 + 2 * 17);
    }
}
