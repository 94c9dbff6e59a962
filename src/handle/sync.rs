//! Waits until this copy has what its peers have, or they have what it has.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::demand::Demand;
use super::feed::Feed;
use crate::error::{Error, ErrorKind, Result};
use crate::merkle::MAX_LENGTH;
use crate::report::Progress;
use crate::runs::Runs;

impl Feed {
    /// Fetches the newest head from the feed's peers. Fails if none answers.
    pub async fn refresh(&self) -> Result<()> {
        Demand::with_fresh_heads(self).head().await.map_err(self.failed("fetch the head of"))
    }

    /// Asks the peers for their newest head, and returns once the wanted blocks under it are
    /// durable here. Wanted are the blocks of the subscription, or without one, all.
    pub async fn sync(&self, progress: impl FnMut(Progress)) -> Result<()> {
        self.sync_blocks(progress).await.map_err(self.failed("sync"))
    }

    /// Returns once `count` other nodes report that they hold all of the current head on their
    /// disks. It takes their word for that, and waits without a limit unless the feed's handle
    /// has a timeout.
    pub async fn wait_for_replicas(&self, count: usize) -> Result<()> {
        self.wait_for_copies(count).await.map_err(self.failed("wait for replicas of"))
    }

    async fn wait_for_copies(&self, count: usize) -> Result<()> {
        let (demand, replica) = (Demand::new(self), &self.replica);
        let length = replica.store().summary().length;
        if count > 0 && !demand.has_peers() && !self.swarm().local.is_serving() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "no daemon is running for replicas to connect to; start one, or use --peer",
            ));
        }
        let (mut changes, mut seen) = (replica.changes(), None);
        let mut last_progress = Instant::now();
        loop {
            let copies = self.swarm().sessions.copies(replica.id(), length);
            if replica.store().summary().forked {
                return Err(replica.fork_error());
            } else if copies.whole >= count {
                return Ok(());
            } else if seen.replace(copies) != Some(copies) {
                last_progress = Instant::now();
            }
            let patience = self.timeout.unwrap_or(Duration::MAX);
            let change =
                timeout(patience.saturating_sub(last_progress.elapsed()), changes.changed());
            if replica
                .closing()
                .run_until_cancelled(change)
                .await
                .ok_or_else(Error::closed)?
                .is_err()
            {
                let message = format!(
                    "only {} of {count} peers hold all {length} blocks durably; \
                     `feedmesh peers` shows how far each is",
                    copies.whole
                );
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
        }
    }

    async fn sync_blocks(&self, mut progress: impl FnMut(Progress)) -> Result<()> {
        _ = timeout(self.timeout.unwrap_or(Duration::MAX), self.find_peers()).await;
        let demand = Demand::with_fresh_heads(self);
        demand.head().await?;
        let summary = self.replica.store().summary();
        let wanted = self.replica.wanted().unwrap_or_else(|| (0..MAX_LENGTH).into());
        let wanted: Runs = wanted.within(0..summary.length).collect();
        let total = summary.bytes_of(wanted.count());
        loop {
            demand
                .blocks(&wanted, |held| progress(Progress { done: summary.bytes_of(held), total }))
                .await?;
            if self.replica.store().summary().forked {
                return Err(self.replica.fork_error());
            }
            self.swarm().upkeep.checkpoint(&self.replica).await?;
            // An earlier flush may have failed and taken some blocks with it.
            if self.replica.store().held(|held| wanted.without(held).is_empty()) {
                return Ok(());
            }
        }
    }
}
