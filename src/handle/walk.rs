//! Runs blocking walks over a map's or a folder's tree, and fetches the blocks that they miss.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::runtime::Handle;
use tokio::sync::OwnedMutexGuard;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::Feed;
use super::demand::Demand;
use crate::error::{Error, Result};
use crate::feed::{Append, AppendError, Meter, ReadError};
use crate::merkle::{Blocks, MAX_SLICE_BLOCKS, Slice};
use crate::names::Span;
use crate::replication::Want;
use crate::runs::Runs;
use crate::swarm::Wanting;
use crate::trees::question::SliceSource;
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// A few, so that a jump back to shared content does not cost the read-ahead.
const CACHED_READS: usize = 4;
const WRITE_BATCH: usize = 1 << 20;
const LONG_WAIT: Duration = Duration::from_secs(5);

/// A feed as it was when a walk began. Its methods block.
pub(crate) struct Walker {
    pub feed: Feed,
    /// Counts the bytes that are read and written.
    meter: Arc<Meter>,
    length: u64,
    waiter: Waiter,
    demand: Option<Demand>,
    wanted: Option<(Runs, Wanting)>,
    /// The first block of each recent read, and the blocks that it brought.
    recent: VecDeque<(u64, Vec<Bytes>)>,
    /// The commit in progress, and the blocks that it has not been given yet.
    append: Option<Append>,
    unwritten: (Vec<u32>, Vec<u8>),
}

/// Lets a walk wait for async work, until the walk is cancelled.
#[derive(Clone)]
pub(crate) struct Waiter {
    runtime: Handle,
    cancel: CancellationToken,
}

impl Feed {
    /// Runs `work` on a thread of its own, since it may wait for peers or for its consumer.
    /// Dropping this future makes the walk fail at its next block.
    pub(crate) async fn walk<T: Send + 'static>(
        &self,
        meter: Arc<Meter>,
        work: impl FnOnce(&mut Walker) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let files = self.replica.use_files().await?;
        let cancel = self.replica.closing().child_token();
        let _cancel_on_drop = cancel.clone().drop_guard();
        let mut walker = Walker {
            feed: self.clone(),
            meter,
            length: self.replica.store().summary().length,
            waiter: Waiter { runtime: Handle::current(), cancel },
            demand: None,
            wanted: None,
            recent: VecDeque::new(),
            append: None,
            unwritten: Default::default(),
        };
        let walk = move || {
            let _files = files;
            let result = work(&mut walker);
            walker.append = None;
            walker.feed.swarm().upkeep.finish_work(&walker.feed.replica);
            result
        };
        self.swarm().local.tasks.thread(walk).await?
    }

    /// Like [`Self::walk`], as the feed's only writer. `work` ends with [`Walker::commit`].
    pub(crate) async fn walk_to_commit<T: Send + 'static>(
        &self,
        meter: Arc<Meter>,
        work: impl FnOnce(&mut Walker) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.replica.store().check_writable()?;
        self.hear_peers_before_first_append().await;
        let turn = self.turn_to_append().await;
        let work = move |walker: &mut Walker| {
            let _turn = turn;
            let result = work(walker);
            walker.append = None;
            result
        };
        self.walk(meter, work).await
    }

    /// Whoever holds this is the feed's only writer. A stream holds it until its input ends.
    pub(super) async fn turn_to_append(&self) -> OwnedMutexGuard<()> {
        let mut turn = pin!(self.replica.appends().turn());
        if let Ok(turn) = timeout(LONG_WAIT, &mut turn).await {
            return turn;
        }
        warn!(feed = self.replica.label(), "an append waits for another to end");
        turn.await
    }
}

impl Waiter {
    pub fn wait<T>(&self, future: impl Future<Output = Result<T>>) -> Result<T> {
        self.runtime.block_on(self.cancel.run_until_cancelled(future)).ok_or_else(Error::closed)?
    }
}

impl Walker {
    pub fn waiter(&self) -> Waiter {
        self.waiter.clone()
    }

    /// Signs what was pushed, and makes it durable.
    pub fn commit(&mut self) -> Result<()> {
        self.write()?;
        self.append.take().map_or(Ok(()), |append| Ok(append.commit().map(drop)?))
    }

    fn write(&mut self) -> Result<()> {
        let (sizes, data) = std::mem::take(&mut self.unwritten);
        let start = self.length - sizes.len() as u64;
        let append = self.append.take().map_or_else(|| self.feed.replica.begin_append(), Ok)?;
        match Blocks::new(sizes, data.into()) {
            Some(blocks) if append.length() == start => self.append = Some(append.write(&blocks)?),
            _ => return Err(AppendError::Overtaken.into()),
        }
        Ok(())
    }

    /// Runs `read`, and if it misses block `index`, once more after fetching that.
    fn read(
        &mut self,
        index: u64,
        read: impl Fn(&Feed) -> Result<Slice, ReadError>,
    ) -> Result<Slice, TreeError> {
        if index >= self.length {
            return Err(TreeError::Malformed("a pointer past the end of the feed"));
        }
        let mut result = self.check_cancelled().map(|()| read(&self.feed));
        if let Ok(Err(ReadError::Missing(_))) = result {
            self.feed.swarm().upkeep.spread_changes(&self.feed.replica);
            self.demand.get_or_insert_with(|| Demand::new(&self.feed));
            let fetch = async {
                self.feed.start_read(Span::blocks(index..index + 1)).await?.next_slice().await
            };
            result = self.waiter.wait(fetch).map(|_| read(&self.feed));
        }
        Ok(result.and_then(|slice| Ok(slice?))?)
    }

    fn check_cancelled(&self) -> Result<()> {
        if self.waiter.cancel.is_cancelled() { Err(Error::closed()) } else { Ok(()) }
    }
}

impl BlockSource for Walker {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        let cached = |(first, blocks): &(u64, Vec<Bytes>)| {
            blocks.get(usize::try_from(index.checked_sub(*first)?).ok()?).cloned()
        };
        let at = match self.recent.iter().position(|read| cached(read).is_some()) {
            Some(at) => at,
            None => {
                // A read that continues an earlier one is twice as long.
                let earlier = self
                    .recent
                    .iter()
                    .position(|(first, blocks)| first + blocks.len() as u64 == index);
                let count = earlier
                    .and_then(|at| self.recent.remove(at))
                    .map_or(1, |(_, blocks)| 2 * blocks.len() as u64);
                let slice = self.read(index, |feed| {
                    feed.replica.store().read(index..index + count, u64::MAX)
                })?;
                let data = slice.blocks.data();
                self.recent.truncate(CACHED_READS - 1);
                self.recent.push_back((
                    index,
                    slice.blocks.iter().map(|block| data.slice_ref(block)).collect(),
                ));
                self.recent.len() - 1
            }
        };
        self.recent.make_contiguous()[..=at].rotate_right(1);
        let block = self.recent.front().and_then(cached).unwrap_or_default();
        self.meter.advance(block.len() as u64).map_err(Error::from)?;
        Ok(block)
    }

    fn length(&self) -> u64 {
        self.length
    }

    fn prefetch(&mut self, blocks: Runs) {
        let replica = &self.feed.replica;
        let blocks = blocks.within(0..self.length).collect::<Runs>();
        let missing = replica.store().held(|held| blocks.without(held));
        if !missing.is_empty()
            && self.wanted.as_ref().is_none_or(|(wanted, _)| !missing.without(wanted).is_empty())
        {
            self.demand.get_or_insert_with(|| Demand::new(&self.feed));
            self.wanted = Some((
                missing.clone(),
                self.feed.swarm().sessions.want(replica.id(), Want::Blocks(missing)),
            ));
        }
    }

    fn push(&mut self, block: &[u8]) -> Result<u64, TreeError> {
        let (sizes, data) = &mut self.unwritten;
        sizes.push(block.len() as u32);
        data.extend_from_slice(block);
        self.length += 1;
        if data.len() >= WRITE_BATCH || sizes.len() as u64 >= MAX_SLICE_BLOCKS {
            self.check_cancelled().and_then(|()| self.write())?;
        }
        self.meter.advance(block.len() as u64).map_err(Error::from)?;
        Ok(self.length - 1)
    }
}

impl SliceSource for Walker {
    fn slice(&mut self, index: u64) -> Result<Slice, TreeError> {
        let length = self.length;
        self.read(index, |feed| feed.replica.store().read_under(index, length))
    }
}
