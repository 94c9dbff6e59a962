//! Tells the scheduler what each open feed holds and wants.

use std::sync::Arc;

use super::table::{OpenFeed, SessionTable};
use crate::feed::Changes;
use crate::home::{Pause, Pruned, Record, Replica};
use crate::keys::DiscoveryKey;
use crate::net::Control;
use crate::replication::{Policy, Want, WantId, bounded};

/// What a subscription or a writer wants.
const KEEPING_WANT: WantId = WantId(0);
/// What is wanted back after damage.
const HEALING_WANT: WantId = WantId(1);
pub(super) const FIRST_READER_WANT: u64 = 2;

/// What has changed in a feed since the scheduler was last told.
pub(crate) struct Absorbed {
    pub changes: Changes,
    pub just_forked: bool,
}

impl SessionTable {
    pub fn add_feed(&mut self, replica: &Arc<Replica>) {
        let changes = replica.store().take_changes();
        self.scheduler.handle_changes(replica.id(), &changes);
        self.scheduler.restore_gone(replica.id(), replica.gone().get());
        let open = OpenFeed { replica: replica.clone(), summary: changes.summary, rejections: 0 };
        self.feeds.insert(replica.id(), open);
    }

    pub fn remove_feed(&mut self, feed: DiscoveryKey) {
        let peers: Vec<_> = self.sessions.keys().copied().collect();
        peers.into_iter().for_each(|peer| self.stop_sharing(peer, feed));
        self.scheduler.remove_feed(feed);
        self.feeds.remove(&feed);
        self.note_gone(feed);
    }

    /// The open feeds.
    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.feeds.values().map(|open| open.replica.clone()).collect()
    }

    /// Applies what a feed wants, its size cap, and who may have it.
    pub fn apply_settings(&mut self, replica: &Replica) {
        let (feed, settings) = (replica.id(), replica.settings());
        replica.store().set_size_cap(settings.following().and_then(|following| following.max_size));
        self.apply_wants(replica);

        let peers = self.sessions.values().map(|session| &session.peer);
        let barred = peers.filter(|peer| !settings.allows(peer.connection.id()));
        let barred: Vec<_> = barred.map(|peer| peer.id).collect();
        barred.into_iter().for_each(|peer| self.stop_sharing(peer, feed));
    }

    /// Takes a feed's changes under the table's lock, so that the scheduler sees them in order.
    pub fn absorb_changes(&mut self, replica: &Arc<Replica>) -> Option<Absorbed> {
        let feed = replica.id();
        let open = self.feeds.get_mut(&feed).filter(|open| Arc::ptr_eq(&open.replica, replica))?;
        let changes = replica.store().take_changes();
        // A start moves before its blocks are lost, so in this order they are never wanted back.
        let has_new_start = replica.take_new_start();
        let bits_changed =
            !changes.gained.is_empty() || !changes.lost.is_empty() || changes.tree_grew;
        if !bits_changed
            && !has_new_start
            && !changes.has_flushed
            && changes.summary == open.summary
        {
            return None;
        }
        let just_forked = changes.summary.forked && !open.summary.forked;
        open.summary = changes.summary;
        if has_new_start {
            self.apply_wants(replica);
        }
        self.scheduler.handle_changes(feed, &changes);

        if replica.track_damage(&changes) {
            self.want_damaged(replica);
        }
        if let Some(fork) = replica.store().fork().filter(|_| just_forked) {
            for peer in self.scheduler.peers_of(feed) {
                self.send(peer, Control::Forked { feed, fork: fork.clone() });
            }
        }
        Some(Absorbed { changes, just_forked })
    }

    /// Returns whether the feed was not paused before.
    pub fn pause(&mut self, replica: &Replica, pause: Pause) -> bool {
        self.scheduler.set_paused(replica.id(), true);
        replica.replace_pause(Some(pause)).is_none()
    }

    /// Fetches again, starting with the heads that were missed. Returns whether it was paused.
    pub fn resume(&mut self, replica: &Replica) -> bool {
        let was_paused = replica.replace_pause(None).is_some();
        if was_paused {
            self.scheduler.set_paused(replica.id(), false);
            for peer in self.scheduler.peers_of(replica.id()) {
                self.confirm_head(peer, replica.id());
            }
        }
        was_paused
    }

    fn apply_wants(&mut self, replica: &Replica) {
        let (feed, settings) = (replica.id(), replica.settings());
        let wanted = replica.wanted().filter(|_| self.local.is_serving());
        let (is_writer, is_aging) =
            (replica.store().is_writable(), settings.retention().age.is_some());
        let marks_until =
            wanted.as_ref().map_or(0, |wanted| if is_aging { u64::MAX } else { wanted.end() });
        let Pruned { blocks: pruned, block: oldest, missed, .. } =
            settings.read(|record| record.pruned.clone());
        let mut cleared = settings.read(Record::cleared);
        cleared.insert_all(&missed);
        let policy = Policy {
            // The scheduler goes through these at every change, and pruning leaves many runs.
            cleared: if replica.has_versions() { bounded(cleared) } else { cleared },
            pruned,
            pruned_before: if settings.retention().is_limited() { oldest } else { u64::MAX },
            missed,
            expired: replica.expired(),
            is_writer,
            has_versions: replica.has_versions(),
            is_replica: replica.wants_all_new() && !is_writer,
            marks_until,
            largest_answer: replica.largest_step(),
        };
        self.scheduler.set_policy(feed, policy);
        self.review_suppliers(replica);
        let wanted = wanted.filter(|_| !replica.is_suspended());
        self.scheduler.set_want(feed, KEEPING_WANT, wanted.map(Want::Background));
        self.want_damaged(replica);
    }

    fn want_damaged(&mut self, replica: &Replica) {
        let damaged = replica.damaged();
        let is_wanted = self.local.is_serving() && !damaged.is_empty();
        let want = is_wanted.then_some(Want::Background(damaged));
        self.scheduler.set_want(replica.id(), HEALING_WANT, want);
    }
}
