//! Frees the blocks that only old versions of a map or a folder need.
//!
//! A commit refers only to blocks of the version before it, and to its own. So the versions from
//! some one on need what that one reaches, and the blocks after it. All others can go, whatever is
//! being committed meanwhile.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;
use tracing::{debug, warn};

use super::Feed;
use super::demand::rest_after;
use super::walk::Walker;
use crate::config::Retention;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::IfPinned;
use crate::home::{Backlog, Pruned, Replica, weight_on_disk};
use crate::runs::Runs;
use crate::trees::reach::reachable;
use crate::trees::versions::{BlockSource, HeldOnly, Version};
use crate::trees::witness::TreeError;

/// Finding what a version reaches takes a walk of its tree. The pause until the next is this many
/// times as long.
const PAUSE: u32 = 20;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
/// Each takes a walk to tell from a whole one.
const MAX_PARTIAL_VERSIONS: usize = 64;

impl Feed {
    /// Prunes what this copy's retention does not keep, and stops waiting for what its peers have
    /// pruned.
    pub(super) async fn prune(&self) -> Result<Backlog> {
        let mut not_before = self.replica.pruning().lock().await;
        let is_wanted = self.replica.settings().retention().is_limited()
            || self.swarm().sessions.waits_for_pruned(&self.replica);
        if !is_wanted {
            return Ok(Backlog::None);
        }
        let began = Instant::now();
        let pruned = self.walk(prune).await;
        *not_before = Instant::now() + LONGEST_PAUSE.min(began.elapsed() * PAUSE);
        pruned
    }

    /// The blocks that peers had pruned before this copy got them.
    pub(super) fn missed(&self) -> Arc<Runs> {
        self.replica.settings().read(|record| record.pruned.missed.clone())
    }

    pub(super) fn has_missed_more_than(&self, before: &Arc<Runs>) -> bool {
        let now = self.missed();
        !Arc::ptr_eq(&now, before) && !now.without(before).is_empty()
    }

    /// Looks into what the peers prune, until that adds to the blocks that were missed `before`.
    pub(super) async fn until_more_is_missed(&self, before: &Arc<Runs>) {
        let (sessions, replica) = (&self.swarm().sessions, &self.replica);
        let (mut changes, mut horizon) = (replica.changes(), 0);
        while !self.has_missed_more_than(before) {
            let (now, look_began) = (sessions.peers_horizon(replica.id()), Instant::now());
            if now != horizon && sessions.waits_for_pruned(replica) {
                horizon = now;
                _ = self.prune().await;
                continue;
            }
            rest_after(look_began.elapsed()).await;
            if changes.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// For work that has added a version. A failure is logged, and a daemon's job reports it.
    pub(super) async fn prune_if_due(&self) {
        let is_due =
            self.replica.pruning().try_lock().is_ok_and(|not_before| Instant::now() >= *not_before);
        let has_job = self.swarm().local.is_serving();
        if self.replica.settings().retention().is_limited()
            && (is_due || !has_job)
            && let Err(error) = self.prune().await
            && !has_job
        {
            warn!(feed = self.replica.label(), error = error.to_string(), "cannot expire blocks");
        }
    }

    pub(crate) async fn next_pruning(&self) -> Instant {
        *self.replica.pruning().lock().await
    }

    /// The oldest version to read. Peers that are named with the feed may have older ones.
    pub(super) fn first_unpruned(&self) -> Pruned {
        let own = || self.replica.settings().read(|record| record.pruned.clone());
        if self.peers.is_empty() { own() } else { Pruned::default() }
    }
}

fn prune(walker: &mut Walker) -> Result<Backlog> {
    let (feed, store) = (walker.feed.clone(), walker.feed.replica.store());
    let Some(kind) = feed.replica.kind().filter(|_| !store.summary().forked) else {
        return Ok(Backlog::None);
    };
    // A verification may run for hours.
    if store.is_pinned() {
        return Ok(Backlog::Deferred);
    }
    walker.pin = None;
    let newest = Version::find(walker, kind, None)?;
    if feed.swarm().sessions.waits_for_pruned(&feed.replica) {
        do_without_what_peers_pruned(walker, &newest)?;
    }
    let retention = feed.replica.settings().retention();
    if !retention.is_limited() {
        return Ok(Backlog::None);
    }
    let pruned = feed.replica.settings().read(|record| record.pruned.clone());
    // Later versions may have been given up while one to keep was arriving.
    let from = pruned.block.max(pruned.blocks.end());
    let due = oldest_to_keep(walker, &newest, from, retention)?;

    let (in_use, delivered) =
        (feed.replica.pins().lowest(), feed.replica.deliveries().reached_by(retention.replicas));
    let kept = due.clone().oldest(walker, from.max(in_use.min(delivered)), |_, _| Ok(true))?;
    if kept.number > pruned.version.max(1) && !prune_before(walker, &kept, &newest)? {
        return Ok(Backlog::Deferred);
    }
    let size = feed.replica.store().disk_size()?;
    Ok(match retention.size {
        _ if kept.number < due.number && delivered <= in_use => {
            Backlog::Undelivered(due.block - kept.block)
        }
        _ if kept.number < due.number => Backlog::Deferred,
        Some(limit) if size > limit && kept.number == newest.number => Backlog::Oversized(size),
        _ => Backlog::None,
    })
}

/// Notes as missed the blocks that no peer has, and that no version beyond their horizon needs.
fn do_without_what_peers_pruned(walker: &mut Walker, newest: &Version) -> Result<()> {
    let feed = walker.feed.clone();
    let (replica, sessions) = (&feed.replica, &feed.swarm().sessions);
    let from = sessions
        .peers_horizon(replica.id())
        .max(replica.settings().read(|record| record.pruned.block));
    let oldest = newest.clone().oldest(walker, from, |_, _| Ok(true))?;
    let needed = reachable(walker, &[&oldest, newest])?;
    let unneeded = replica.missing().within(0..oldest.block).collect::<Runs>().without(&needed);
    let mut missed = sessions.unavailable(replica.id(), unneeded);
    missed.insert_all(&replica.dispensable());
    let missed = replica.store().held(|held| missed.without(held));
    replica.settings().update(|record| record.pruned.missed = missed.into())?;
    replica.note_new_start();
    Ok(())
}

fn oldest_to_keep(
    walker: &mut Walker,
    newest: &Version,
    from: u64,
    rule: Retention,
) -> Result<Version> {
    let replica = walker.feed.replica.clone();
    let (store, now) = (replica.store(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let missing = replica.missing();
    let expected = store.disk_size()?.saturating_add(store.summary().bytes_of(missing.count()));
    // Some room is made beyond the need, so that not every commit leads here.
    let room = rule.size.filter(|size| expected > *size).map(|size| size - size / 8);
    let horizon = walker.feed.swarm().sessions.peers_horizon(replica.id());
    let mut ours = store.held(Runs::clone);
    ours.insert_all(&missing);

    let fits = |blocks: &mut dyn BlockSource, version: &Version, room: u64| {
        let mut needed = match reachable(blocks, &[version]).map_err(Error::from) {
            // Its peers have pruned what this copy lacks of it.
            Err(error) if error.kind() == ErrorKind::Unavailable && version.block < horizon => {
                return Ok(false);
            }
            needed => needed?,
        };
        needed.insert(version.block..newest.block + 1);
        let weight = weight_on_disk(store, &needed.shared_with(&ours)).map_err(Error::from)?;
        Ok::<_, TreeError>(weight <= room)
    };
    Ok(newest.clone().oldest(walker, from, |blocks, version| {
        let age = now.saturating_sub(Duration::from_millis(version.time_ms));
        let is_young = rule.age.is_none_or(|limit| age < limit)
            && rule.versions.is_none_or(|count| newest.number - version.number < count);
        Ok(is_young && room.map_or(Ok(true), |room| fits(blocks, version, room))?)
    })?)
}

/// Returns false if the versions before `kept` have to stay for now.
fn prune_before(walker: &mut Walker, kept: &Version, newest: &Version) -> Result<bool> {
    let replica = walker.feed.replica.clone();
    let needed = reachable(walker, &[kept, newest])?;
    let unneeded = Runs::from(0..kept.block).without(&needed);
    // A subscriber or a restored writer keeps the version that it has until a kept one is whole.
    // If its peers have pruned what it lacks of `kept`, that is the newest.
    let is_arriving = (!replica.store().is_writable() || !replica.owed().is_empty())
        && !needed.within(0..kept.block + 1).all(|run| walker.holds(run))
        && !replica.missing().shared_with(&needed).is_empty();
    if !is_arriving {
        return free_before(walker, kept, &unneeded, &needed);
    }
    give_up(&replica, &replica.store().held(|held| unneeded.without(held)), |_| {})?;
    // The parts of versions that never became whole go too, or a slow copy would only grow.
    let (earlier, whole) = last_whole_before(walker, kept);
    if replica.pins().lowest() < kept.block {
        return Ok(false);
    }
    match whole {
        Some(blocks) => _ = free_before(walker, &earlier, &unneeded.without(&blocks), &needed)?,
        // There may be a whole one that nothing here leads to.
        None => {
            give_up(&replica, &unneeded.within(earlier.block + 1..kept.block).collect(), |_| {})?
        }
    }
    Ok(false)
}

/// Makes `oldest` the oldest version here. Returns false if a reader has come to an older one.
fn free_before(walker: &Walker, oldest: &Version, unneeded: &Runs, needed: &Runs) -> Result<bool> {
    let (replica, upkeep) = (&walker.feed.replica, &walker.feed.swarm().upkeep);
    // It must be on the disk before the others go. A full disk has to be freed all the same.
    if replica.needs_checkpoint()
        && let Err(error) = walker.waiter().wait(upkeep.checkpoint(replica))
        && !error.is_out_of_space()
    {
        return Err(error);
    }
    if replica.pins().lowest() < oldest.block {
        return Ok(false);
    }
    give_up(replica, unneeded, |pruned| {
        pruned.version = pruned.version.max(oldest.number);
        pruned.block = pruned.block.max(oldest.block);
        pruned.blocks = pruned.blocks.without(needed).into();
    })?;
    debug!(feed = replica.label(), oldest = oldest.number, "versions pruned");
    upkeep.resume(replica);
    Ok(true)
}

/// The newest version before `version` of which every block is here, with those blocks. If none is
/// found, the oldest version that was looked at.
fn last_whole_before(walker: &mut Walker, version: &Version) -> (Version, Option<Runs>) {
    let (held, mut version) = (&mut HeldOnly(walker), version.clone());
    for _ in 0..MAX_PARTIAL_VERSIONS {
        let Ok(Some(earlier)) = version.previous(held) else { break };
        version = earlier;
        if let Ok(blocks) = reachable(held, &[&version])
            && blocks.iter().all(|run| held.holds(run))
        {
            return (version, Some(blocks));
        }
    }
    (version, None)
}

/// The record decides. Once it is written, a crash only delays the freeing.
fn give_up(replica: &Replica, blocks: &Runs, note: impl FnOnce(&mut Pruned)) -> Result<()> {
    let earlier = replica.settings().read(|record| record.pruned.blocks.clone());
    // Some may have been fetched again since they were pruned.
    let mut freed = replica.store().held(|held| blocks.shared_with(held));
    if !freed.is_empty() {
        freed.insert_all(&blocks.without(&earlier));
        replica.store().check_clear(&freed)?;
    }
    replica.settings().update(|record| {
        record.pruned.blocks = earlier.iter().chain(blocks.iter()).collect::<Runs>().into();
        record.pruned.missed = record.pruned.missed.without(blocks).into();
        record.begin_clearing(&freed);
        note(&mut record.pruned);
    })?;
    replica.forget_damage(blocks);
    replica.note_new_start();
    replica.finish_clearing(IfPinned::GiveWay).map(drop)
}
