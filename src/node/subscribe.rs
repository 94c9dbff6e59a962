//! Subscriptions: standing orders to keep a feed up to date.

use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::demand::Demand;
use super::record::{Following, Record, Settings};
use super::{Feed, Node, Progress};
use crate::config::Subscription;
use crate::error::{Error, ErrorKind, Result};
use crate::merkle::MAX_LENGTH;
use crate::names::{FeedRef, check_name};
use crate::runs::Runs;

impl Node {
    /// Records a subscription that outlives restarts. A node from [`Node::start`] follows it.
    ///
    /// Subscribing again replaces the choice of blocks and the size cap, adds the new peers to
    /// the old, and wants cleared blocks back. On a feed's writer, a subscription offers the
    /// feed to its peers.
    pub async fn subscribe(
        &self,
        feed: impl Into<FeedRef>,
        subscription: Subscription,
    ) -> Result<Feed> {
        let Subscription { name, blocks, max_size, allow } = subscription;
        name.as_deref().map_or(Ok(()), check_name)?;
        let feed = Feed::open(self, feed.into(), true).await?;
        if let Some(declared) = feed.replica.settings.declared.lock().as_ref() {
            let same =
                (declared.following.blocks, declared.following.max_size) == (blocks, max_size);
            if same && name.is_none() && allow.is_empty() {
                return Ok(feed.clone());
            }
        }
        check_not_declared(&feed.replica.settings)?;

        let mut peers = feed.peers.clone();
        let change = move |record: &mut Record| {
            peers.extend(record.subscription.take().into_iter().flat_map(|old| old.peers));
            peers.sort();
            peers.dedup();
            record.subscription = Some(Following { blocks, peers, max_size });
            record.change_cleared(|cleared| cleared.remove(blocks.up_to(MAX_LENGTH)));
            if !allow.is_empty() {
                record.allow = allow;
            }
        };
        feed.update(name, change).await?;
        feed.swarm().resume(&feed.replica);
        Ok(feed)
    }

    /// Stops following a feed, and forgets its peers. What is held stays, and is still served.
    pub async fn unsubscribe(&self, feed: impl Into<FeedRef>) -> Result<()> {
        let feed = Feed::open(self, feed.into(), false).await?;
        check_not_declared(&feed.replica.settings)?;
        feed.replica.health.lock().peers.clear();
        feed.update(None, |record| (record.subscription, record.peers) = (None, Vec::new()))
            .await?;
        feed.swarm().resume(&feed.replica);
        Ok(())
    }
}

impl Feed {
    /// Asks the peers for their newest head, and returns once the wanted blocks under it are
    /// durable here. Wanted are the blocks of the subscription, or without one, all.
    pub async fn sync(&self, progress: impl FnMut(Progress)) -> Result<()> {
        self.sync_blocks(progress).await.map_err(self.failed("sync"))
    }

    /// Returns once `count` other nodes report that they hold all of the current head on their
    /// disks. It takes their word for that, and waits without a limit unless the feed's handle
    /// has a timeout.
    pub async fn wait_for_replicas(&self, count: usize) -> Result<()> {
        let demand = Demand::new(self);
        let length = self.replica.store.summary().length;
        let wait = async {
            if count > 0 && !demand.has_peers() && !self.swarm().is_serving() {
                return Err(Error::new(
                    ErrorKind::Unavailable,
                    "no daemon is running for replicas to connect to; start one, or use --peer",
                ));
            }
            let (mut changed, mut seen) = (self.replica.changed.subscribe(), None);
            let mut last_progress = Instant::now();
            loop {
                let now @ (whole, _) = self.swarm().replicas_of(&self.replica, length);
                if self.replica.store.summary().forked {
                    return Err(self.replica.fork_error());
                } else if whole >= count {
                    return Ok(());
                } else if seen.replace(now) != Some(now) {
                    last_progress = Instant::now();
                }
                let left =
                    self.timeout.unwrap_or(Duration::MAX).saturating_sub(last_progress.elapsed());
                let woken = self
                    .replica
                    .closing
                    .run_until_cancelled(timeout(left, changed.changed()))
                    .await;
                if woken.ok_or_else(Error::closed)?.is_err() {
                    let message = format!(
                        "only {whole} of {count} peers hold all {length} blocks durably; \
                         `feedmesh peers` shows how far each is"
                    );
                    return Err(Error::new(ErrorKind::Unavailable, message));
                }
            }
        };
        wait.await.map_err(self.failed("wait for replicas of"))
    }

    async fn sync_blocks(&self, mut progress: impl FnMut(Progress)) -> Result<()> {
        self.find_peers().await;
        let demand = Demand::with_fresh_heads(self);
        demand.head().await?;
        let summary = self.replica.store.summary();
        let wanted = self.replica.wanted().unwrap_or_else(|| (0..MAX_LENGTH).into());
        let wanted: Runs = wanted.within(0..summary.length).collect();
        let total = summary.bytes_of(wanted.count());
        loop {
            demand
                .blocks(&wanted, |held| progress(Progress { done: summary.bytes_of(held), total }))
                .await?;
            if self.replica.store.summary().forked {
                return Err(self.replica.fork_error());
            }
            self.swarm().checkpoint(&self.replica).await?;
            // An earlier flush may have failed and taken some blocks with it.
            if self.replica.store.held(|held| wanted.without(held).is_empty()) {
                return Ok(());
            }
        }
    }
}

pub(super) fn check_not_declared(settings: &Settings) -> Result<()> {
    match settings.declared.lock().is_some() {
        true => Err(Error::new(
            ErrorKind::Refused,
            format_args!(
                "the config declares the subscription to feed {}; change it there",
                settings.label()
            ),
        )),
        false => Ok(()),
    }
}
