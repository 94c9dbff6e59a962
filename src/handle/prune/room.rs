//! Gets a subscriber going again that has no room for the pages that would tell it what to prune.

use tracing::info;

use super::Unfinished;
use super::choose::Choice;
use super::free::free_before;
use crate::error::Result;
use crate::feed::IfPinned;
use crate::handle::walk::Walker;
use crate::handle::{Demand, Feed};
use crate::home::{Backlog, Pruning};
use crate::runs::Runs;
use crate::trees::reach::{Whole, last_whole, reachable};
use crate::trees::versions::{HeldOnly, Version};

/// Up to this much of what has arrived last is dropped for those pages, and may be fetched again.
const ROOM: u64 = 64 << 20;

/// Keeps a subscription from filling the room that was made.
struct Suspension<'a>(&'a Feed);

impl Feed {
    /// Whether the feed is paused, and there is news since room was last made for it.
    pub(super) fn may_make_room(&self, pruning: &mut Pruning, has_failed: bool) -> bool {
        let (replica, sessions) = (&self.replica, &self.swarm().sessions);
        let retention = replica.settings().retention();
        let is_subscriber = replica.wants_all_new() && !replica.store().is_writable();
        if replica.pause().is_none() || !is_subscriber || !retention.is_limited() {
            return false;
        }
        // No head is stored during a pause.
        let news = (sessions.peers_length(replica.id()), retention);
        (has_failed || news.0 > replica.store().summary().length)
            && pruning.room_made_for.replace(news) != Some(news)
    }

    pub(super) async fn prune_without_room(&self, pruning: &mut Pruning) -> Result<Backlog> {
        let _suspension = Suspension::of(self);
        self.walk(make_room).await?;
        if !self.swarm().sessions.is_heard(self.replica.id()) {
            return Ok(Backlog::Deferred);
        }
        self.swarm().upkeep.resume(&self.replica);
        Demand::with_fresh_heads(self).try_head().await;
        self.prune_once(pruning, Unfinished::GiveUp).await
    }
}

/// Goes by the blocks that are here alone.
fn make_room(walker: &mut Walker) -> Result<()> {
    let feed = walker.feed.clone();
    let (replica, store) = (&feed.replica, feed.replica.store());
    let Some(kind) = replica.kind() else { return Ok(()) };
    walker.pin = None;
    let newest = Version::newest_held(walker, kind)?;
    let partial_after = match last_whole(walker, newest)? {
        Whole::Found(version, _) => {
            prune_as_of(walker, &version)?;
            version.block
        }
        Whole::NoneAfter(block) => block,
    };
    if !feed.swarm().sessions.is_heard(replica.id()) {
        return Ok(());
    }

    let (mut dropped, mut left) = (Runs::default(), ROOM / store.summary().bytes_of(1).max(1));
    for run in store.held(Runs::clone).within(partial_after + 1..u64::MAX).rev() {
        let count = left.min(run.end - run.start);
        dropped.insert(run.end - count..run.end);
        left -= count;
    }
    if !dropped.is_empty() {
        store.check_clear(&dropped)?;
        replica.settings().update(|record| record.begin_clearing(&dropped))?;
        replica.finish_clearing(IfPinned::GiveWay)?;
        info!(feed = replica.label(), blocks = dropped.count(), "blocks dropped to make room");
    }
    Ok(())
}

/// Prunes as if `whole` were the newest version.
fn prune_as_of(walker: &mut Walker, whole: &Version) -> Result<()> {
    let (feed, held) = (walker.feed.clone(), &mut HeldOnly(walker));
    let Choice { kept, .. } = Choice::make(&feed, held, whole)?;
    if let Ok(needed) = reachable(held, &[&kept, whole]) {
        free_before(walker, &kept, &Runs::from(0..kept.block).without(&needed), &needed)?;
    }
    Ok(())
}

impl<'a> Suspension<'a> {
    fn of(feed: &'a Feed) -> Self {
        feed.replica.set_suspended(true);
        feed.swarm().upkeep.spread_changes(&feed.replica);
        Self(feed)
    }
}

impl Drop for Suspension<'_> {
    fn drop(&mut self) {
        self.0.replica.set_suspended(false);
        self.0.swarm().upkeep.spread_changes(&self.0.replica);
    }
}
