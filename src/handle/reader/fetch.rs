//! Gets a reader the blocks and bytes that this copy lacks, or finds that they are gone.

use std::ops::Range;

use super::Reader;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{ReadError, Seek};
use crate::handle::demand::{Demand, Step, gone_error};
use crate::home::Replica;
use crate::merkle::{MAX_LENGTH, Slice};
use crate::names::{Interval, Span};
use crate::replication::Want;
use crate::runs::Runs;
use crate::swarm::Passing;

/// Each head leaves a few tree nodes and a signature. A follower that stores nothing frees those
/// after this many.
const HEADS_BETWEEN_PRUNES: u64 = 256;

pub(super) enum Fetched {
    Slice(Slice),
    Gone(Range<u64>),
}

impl Reader {
    pub(super) async fn read_or_fetch(
        &mut self,
        blocks: Range<u64>,
        until: u64,
    ) -> Result<Fetched> {
        let (replica, block) = (self.feed.replica.clone(), blocks.start);
        loop {
            let blocks = blocks.clone();
            if until == u64::MAX
                && let Some(slice) = replica.store().take_downloaded(blocks.clone())
            {
                return Ok(Fetched::Slice(slice));
            }
            let read = move |replica: &Replica| replica.store().read(blocks, until);
            match self.feed.swarm().upkeep.run(&replica, read).await? {
                Err(ReadError::Missing(_)) => {}
                result => return Ok(Fetched::Slice(result?)),
            }
            self.keeps &= !self.feed.reads_through_pause();
            let fetched = if self.stores(block) {
                self.fetch_to_store(block).await
            } else {
                self.fetch_in_passing(block).await
            };
            let is_damaged = replica.damaged().contains(block);
            let damage = |cause: Error| {
                let message = format_args!("block {block} was damaged on disk, and {cause}");
                Error::new(ErrorKind::Verification, message)
            };
            match fetched {
                Ok(Some(Fetched::Gone(gone))) if is_damaged => {
                    return Err(damage(gone_error(gone, "")));
                }
                Err(error) if is_damaged && error.kind() == ErrorKind::Unavailable => {
                    return Err(damage(error));
                }
                Ok(None) => {}
                Ok(Some(fetched)) => return Ok(fetched),
                Err(error) => return Err(error),
            }
        }
    }

    /// The blocks from `block` on, if they are known to be gone and no peer turns out to have them.
    pub(super) async fn gone_from(&mut self, block: u64) -> Option<Range<u64>> {
        self.feed.swarm().sessions.gone_from(self.feed.replica.id(), block)?;
        let demand = self.demand();
        demand.answers().await;
        demand.gone_from(block)
    }

    /// Finds the block that holds the first of `bytes`. If that takes a request, and no block
    /// of `bytes` is held, the answer brings as many of them as fit.
    pub(super) async fn locate(&mut self, bytes: Range<u64>) -> Result<u64> {
        if self.cipher.is_some() {
            return self.search(bytes.start).await;
        }
        let feed = self.feed.clone();
        let seek = async |byte| feed.run(move |replica| replica.store().seek(byte)).await;
        let mut wanting = None;
        loop {
            let revision = feed.replica.store().held(|held| held.count());
            let among = match seek(bytes.start).await? {
                Seek::Held(block) => return Ok(block),
                Seek::Among(blocks) => blocks,
            };
            if feed.reads_through_pause() {
                self.keeps = false;
                wanting = None;
            }
            if wanting.is_none() {
                self.check_not_gone(bytes.start, among.clone()).await?;
                if !self.stores(among.start) {
                    return self.locate_in_passing(bytes.start, among).await;
                }
                let holds_none = match seek(bytes.end - 1).await? {
                    Seek::Held(_) => false,
                    Seek::Among(last) => feed
                        .replica
                        .store()
                        .held(|held| held.count_within(among.start..last.end) == 0),
                };
                let asked = if holds_none { bytes.clone() } else { bytes.start..bytes.start + 1 };
                wanting = Some(feed.swarm().sessions.want(feed.replica.id(), Want::Bytes(asked)));
            }
            let (demand, among) = (self.demand(), Runs::from(among));
            let step = || {
                let has_changed = feed.replica.store().held(|held| held.count()) != revision;
                if has_changed || feed.reads_through_pause() {
                    Step::Done
                } else {
                    demand.waiting_for(&among, 0)
                }
            };
            demand.until(format!("byte {}", bytes.start), step).await?;
        }
    }

    /// Wants the blocks from `first` to the end of the span, and no others.
    pub(super) async fn want_from(&mut self, first: u64) -> Result<()> {
        if self.wanting.is_none() {
            let wanted = Want::Blocks((first..self.find_end_block().await?).into());
            let (replica, sessions) = (&self.feed.replica, &self.feed.swarm().sessions);
            let interest = replica.store().interest_in_downloads();
            self.wanting = Some((sessions.want(replica.id(), wanted), interest));
        }
        Ok(())
    }

    /// A block that has expired here would only expire again.
    fn stores(&self, block: u64) -> bool {
        self.keeps && block >= self.feed.replica.expired()
    }

    /// `None` once `block` is held, or is no longer to be stored.
    async fn fetch_to_store(&mut self, block: u64) -> Result<Option<Fetched>> {
        // A follower may outlast the time without peers.
        if self.demand().has_peers() || self.follows {
            self.want_from(block).await?;
        }
        let replica = self.feed.replica.clone();
        let length = replica.store().summary().length;
        let rest = match self.rest {
            Span::Blocks(rest) => rest.up_to(length),
            Span::Bytes(_) => block..length,
        };
        let feed = self.feed.clone();
        let (demand, mut gone) = (self.demand(), None);
        let step = || {
            gone = demand.gone_from(block);
            // A block may take long because those after it come first, and that is progress.
            let (is_held, held) = replica
                .store()
                .held(|held| (held.contains(block), held.count_within(rest.clone())));
            let is_unkept = block < replica.expired() || feed.reads_through_pause();
            if is_held || gone.is_some() || is_unkept {
                return Step::Done;
            }
            demand.waiting_for(&(block..block + 1).into(), held)
        };
        demand.until(format!("block {block}"), step).await?;
        Ok(gone
            .filter(|_| replica.store().first_gap(block..block + 1).is_some())
            .map(Fetched::Gone))
    }

    /// `None` if `block` has come to be held meanwhile.
    async fn fetch_in_passing(&mut self, block: u64) -> Result<Option<Fetched>> {
        self.prune_now_and_then().await;
        let replica = self.feed.replica.clone();
        let mut end = replica.store().summary().length;
        if self.demand().has_peers() {
            end = end.min(self.find_end_block().await?);
        }
        if self.keeps {
            end = end.min(replica.expired());
        }
        let ((demand, passing), mut fetched) = (self.demand_and_passing(), None);
        let step = || {
            let gap = replica.store().first_gap(block..end).filter(|gap| gap.start == block);
            let Some(gap) = gap else { return Step::Done };
            fetched = passing.take(gap).map(Fetched::Slice);
            if fetched.is_none() {
                fetched = demand.gone_from(block).map(Fetched::Gone);
            }
            if fetched.is_some() {
                Step::Done
            } else {
                demand.waiting_for(&(block..block + 1).into(), 0)
            }
        };
        demand.until(format!("block {block}"), step).await?;
        Ok(fetched)
    }

    async fn locate_in_passing(&mut self, byte: u64, among: Range<u64>) -> Result<u64> {
        let ((demand, passing), among, mut block) = (self.demand_and_passing(), among.into(), 0);
        let step = || match passing.take_at(byte) {
            Some(slice) => {
                block = slice.range().start;
                Step::Done
            }
            None => demand.waiting_for(&among, 0),
        };
        demand.until(format!("byte {byte}"), step).await?;
        Ok(block)
    }

    /// Fails if `byte`, which is `among` these blocks, lies in the first of them that are gone.
    async fn check_not_gone(&mut self, byte: u64, among: Range<u64>) -> Result<()> {
        if self.demand.is_none() && !self.feed.swarm().sessions.is_heard(self.feed.replica.id()) {
            self.demand().try_head().await;
        }
        let Some(gone) = self.gone_from(among.start).await else { return Ok(()) };
        if gone.end < among.end {
            // Only the block behind them tells where their bytes end.
            if byte >= self.probe(gone.end, byte).await?.start {
                return Ok(());
            }
        }
        Err(gone_error(gone, &format!("; byte {byte} is among them")))
    }

    /// Where `block` lies among the stored bytes, for a search for `byte`. It is fetched and not stored.
    pub(super) async fn probe(&mut self, block: u64, byte: u64) -> Result<Range<u64>> {
        let ((demand, passing), mut stored) = (self.demand_and_passing(), 0..0);
        let step = || match passing.take(block..block + 1) {
            Some(slice) => {
                stored = slice.byte_range();
                Step::Done
            }
            None => demand.waiting_for(&(block..block + 1).into(), 0),
        };
        demand.until(format!("byte {byte}"), step).await?;
        Ok(stored)
    }

    async fn find_end_block(&mut self) -> Result<u64> {
        Ok(match (self.rest, self.end_block) {
            (Span::Blocks(rest), _) => rest.up_to(MAX_LENGTH).end,
            (Span::Bytes(_), Some(end)) => end,
            (Span::Bytes(Interval { end: Some(end), .. }), None) if end < self.extent() => {
                let last = self.locate(end - 1..end).await?;
                *self.end_block.insert(last + 1)
            }
            (Span::Bytes(_), None) if self.follows => MAX_LENGTH,
            (Span::Bytes(_), None) => self.feed.replica.store().summary().length,
        })
    }

    fn demand_and_passing(&mut self) -> (&Demand, &mut Passing) {
        self.demand();
        let Self { feed, demand, passing, .. } = self;
        let new = || Passing::new(feed.swarm().fetcher.clone(), feed.replica.clone());
        (demand.get_or_insert_with(|| Demand::new(feed)), passing.get_or_insert_with(new))
    }

    async fn prune_now_and_then(&mut self) {
        self.passed += 1;
        let is_due = self.follows && self.passed.is_multiple_of(HEADS_BETWEEN_PRUNES);
        if is_due && !self.feed.replica.is_kept() {
            // It only frees space, so the read goes on without it.
            _ = self.feed.run(|replica| replica.store().prune()).await;
        }
    }
}
