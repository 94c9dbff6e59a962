//! Decides which versions stay.

use std::time::{Duration, SystemTime};

use crate::error::{Error, ErrorKind, Result};
use crate::handle::Feed;
use crate::handle::walk::Walker;
use crate::home::weight_on_disk;
use crate::runs::Runs;
use crate::trees::reach::reachable;
use crate::trees::versions::{BlockSource, HeldOnly, Version};
use crate::trees::witness::TreeError;

pub(super) struct Choice {
    /// The oldest version that the retention keeps.
    pub due: Version,
    /// The same, or an older one that is being read or is on too few replicas.
    pub kept: Version,
    /// Whether it is older for lack of replicas.
    pub is_undelivered: bool,
}

impl Choice {
    pub fn make(feed: &Feed, blocks: &mut dyn BlockSource, newest: &Version) -> Result<Self> {
        let (replica, settings) = (&feed.replica, feed.replica.settings());
        // Later versions may have been given up while one to keep was arriving.
        let from = settings.read(|record| record.pruned.block.max(record.pruned.blocks.end()));
        let due = oldest_to_keep(feed, blocks, newest, from)?;

        let in_use = replica.pins().lowest();
        let delivered = replica.deliveries().reached_by(settings.retention().replicas);
        let kept = due.clone().oldest(blocks, from.max(in_use.min(delivered)), |_, _| Ok(true))?;
        Ok(Self { is_undelivered: kept.number < due.number && delivered <= in_use, due, kept })
    }
}

/// The version, up to `kept`, for which earlier ones were last given up.
pub(super) fn awaited_version(
    feed: &Feed,
    blocks: &mut dyn BlockSource,
    kept: &Version,
) -> Result<Version> {
    let given_up = feed.replica.settings().read(|record| record.pruned.blocks.end());
    Ok(kept.clone().oldest(blocks, given_up, |_, _| Ok(true))?)
}

/// Whether versions were given up for one before `kept`, and peers offer what that one still lacks.
pub(super) fn is_worth_finishing(walker: &mut Walker, kept: &Version) -> Result<bool> {
    let feed = walker.feed.clone();
    let (replica, sessions) = (&feed.replica, &feed.swarm().sessions);
    let pruned = replica.settings().read(|record| record.pruned.clone());
    if pruned.blocks.end() <= pruned.block || replica.missing().is_empty() {
        return Ok(false);
    }
    let awaited = awaited_version(&feed, walker, kept)?;
    if awaited.number == kept.number {
        return Ok(false);
    }
    let Ok(needed) = reachable(&mut HeldOnly(walker), &[&awaited]) else { return Ok(false) };
    let lacking = replica.store().held(|held| needed.without(held));
    Ok(!lacking.is_empty()
        && lacking.without(&replica.missing()).is_empty()
        && sessions.unavailable(replica.id(), lacking).is_empty())
}

fn oldest_to_keep(
    feed: &Feed,
    blocks: &mut dyn BlockSource,
    newest: &Version,
    from: u64,
) -> Result<Version> {
    let (replica, rule) = (&feed.replica, feed.replica.settings().retention());
    let (store, now) = (replica.store(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
    let missing = replica.missing();
    let expected = store.disk_size()?.saturating_add(store.summary().bytes_of(missing.count()));
    // Some room is made beyond the need, so that not every commit leads here.
    let room = rule.size.filter(|size| expected > *size).map(|size| size - size / 8);
    let horizon = feed.swarm().sessions.peers_horizon(replica.id());
    let mut ours = store.held(Runs::clone);
    ours.insert_all(&missing);

    let fits = |blocks: &mut dyn BlockSource, version: &Version, room: u64| {
        let needed = match reachable(blocks, &[version]) {
            Err(TreeError::Blinded) => return Ok(false),
            needed => needed.map_err(Error::from),
        };
        let mut needed = match needed {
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
    Ok(newest.clone().oldest(blocks, from, |blocks, version| {
        let age = now.saturating_sub(Duration::from_millis(version.time_ms));
        let is_young = rule.age.is_none_or(|limit| age < limit)
            && rule.versions.is_none_or(|count| newest.number - version.number < count);
        Ok(is_young && room.map_or(Ok(true), |room| fits(blocks, version, room))?)
    })?)
}
