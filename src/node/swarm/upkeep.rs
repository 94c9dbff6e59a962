//! What follows a change to a feed: announcements, log lines, a checkpoint, or a pause.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::{error, info, warn};

use super::session::Peer;
use super::{HEALING_WANT, State, Swarm};
use crate::error::{Error, Result};
use crate::feed::Changes;
use crate::net::Control;
use crate::node::replica::Replica;
use crate::replication::Want;

/// At most this much fetching is repeated after a crash.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// A fast download is flushed more often, so that the disk keeps pace and each flush is short.
const CHECKPOINT_BYTES: u64 = 32 << 20;
const LAST_PROBE_INTERVAL: Duration = Duration::from_secs(16);
/// A paused feed resumes only with this much room, so that it does not pause again at once.
const MIN_PROBE_BYTES: u64 = 1 << 20;

impl Swarm {
    /// Passes a feed's changes on to the scheduler, to waiting readers and to the log.
    pub fn settle(self: &Arc<Self>, replica: &Arc<Replica>) {
        // Taken under the swarm's lock, so that the scheduler sees changes in their order.
        if let Some((changes, just_forked)) = self.with(|state| self.absorb(state, replica)) {
            log_damage(replica, &changes, just_forked);
            replica.changed.send_replace(());
        } else if !replica.store.needs_checkpoint() {
            return;
        }
        replica.story.lock().tell(replica);
        self.start_upkeep(replica);
    }

    /// Makes what a feed holds durable. A failure pauses the feed.
    pub async fn checkpoint(self: &Arc<Self>, replica: &Arc<Replica>) -> Result<()> {
        let result = self.run(replica, Replica::checkpoint).await?;
        result.inspect_err(|error| self.pause(replica, error.clone(), 0))
    }

    pub(super) fn count_fetched(&self, peer: &Peer, replica: &Replica, bytes: u64) {
        self.totals.fetched.fetch_add(bytes, Relaxed);
        self.note(peer.id, replica.id, |flow| flow.received.add(bytes));
        let before = replica.fetched.fetch_add(bytes, Relaxed);
        if before / CHECKPOINT_BYTES != (before + bytes) / CHECKPOINT_BYTES {
            replica.checkpoint_due.notify_one();
        }
    }

    /// Stops fetching for a feed until `bytes` more can be stored.
    pub(super) fn pause(self: &Arc<Self>, replica: &Arc<Replica>, reason: Error, bytes: u64) {
        let is_new = self.with(|state| {
            state.scheduler.set_paused(replica.id, true);
            replica
                .health
                .lock()
                .paused
                .replace((reason.clone(), bytes.max(MIN_PROBE_BYTES)))
                .is_none()
        });
        if is_new {
            error!(feed = replica.label(), reason = reason.to_string(), "feed paused");
            replica.changed.send_replace(());
            self.start_upkeep(replica);
        }
    }

    /// Fetches again for a paused feed, starting with the heads that it may have missed.
    pub fn resume(self: &Arc<Self>, replica: &Arc<Replica>) {
        let was_paused = self.with(|state| {
            let was_paused = replica.health.lock().paused.take().is_some();
            if was_paused {
                state.scheduler.set_paused(replica.id, false);
                for peer in state.scheduler.peers_of(replica.id) {
                    self.confirm_head(state, peer, replica.id);
                }
            }
            was_paused
        });
        if was_paused {
            info!(feed = replica.label(), "feed resumed");
            replica.changed.send_replace(());
        }
    }

    pub(super) fn want_damaged(&self, state: &mut State, replica: &Replica) {
        let damaged = replica.health.lock().damaged.clone();
        let want = (self.is_serving() && !damaged.is_empty()).then_some(Want::Background(damaged));
        state.scheduler.set_want(replica.id, HEALING_WANT, want);
    }

    /// Returns the changes, if there are any, and whether they include a fork.
    fn absorb(&self, state: &mut State, replica: &Arc<Replica>) -> Option<(Changes, bool)> {
        let tracked = state
            .feeds
            .get_mut(&replica.id)
            .filter(|tracked| Arc::ptr_eq(&tracked.replica, replica))?;
        let changes = replica.store.take_changes();
        let bits_changed =
            !changes.gained.is_empty() || !changes.lost.is_empty() || changes.tree_grew;
        if !bits_changed && changes.summary == tracked.summary {
            return None;
        }
        let just_forked = changes.summary.forked && !tracked.summary.forked;
        tracked.summary = changes.summary;
        state.scheduler.handle_changes(replica.id, &changes);

        let mut health = replica.health.lock();
        if !health.damaged.is_empty() || !changes.damaged.is_empty() {
            health.damaged.insert_all(&changes.damaged);
            health.damaged.remove_all(&changes.gained);
            drop(health);
            self.want_damaged(state, replica);
        }
        if let Some(fork) = replica.store.fork().filter(|_| just_forked) {
            for peer in state.scheduler.peers_of(replica.id) {
                state.send(peer, Control::Forked { feed: replica.id, fork: fork.clone() });
            }
        }
        Some((changes, just_forked))
    }

    pub(super) fn start_upkeep(self: &Arc<Self>, replica: &Arc<Replica>) {
        if !std::mem::replace(&mut replica.health.lock().upkeep_running, true) {
            let (swarm, replica) = (self.clone(), replica.clone());
            self.tasks.spawn(async move {
                _ = replica.closing.run_until_cancelled(swarm.upkeep(&replica)).await
            });
        }
    }

    /// Runs while a feed has something to flush, to tell or to retry. An idle feed has no task.
    async fn upkeep(self: Arc<Self>, replica: &Arc<Replica>) {
        let (mut probe_interval, mut next_probe) = (CHECKPOINT_INTERVAL, Instant::now());
        loop {
            _ = timeout(CHECKPOINT_INTERVAL, replica.checkpoint_due.notified()).await;
            let needed = replica.health.lock().paused.as_ref().map(|&(_, bytes)| bytes);
            match needed {
                Some(bytes) if Instant::now() >= next_probe => {
                    probe_interval = LAST_PROBE_INTERVAL.min(probe_interval * 2);
                    next_probe = Instant::now() + probe_interval;
                    if let Ok(Ok(())) =
                        self.run(replica, move |replica| replica.store.probe(bytes)).await
                    {
                        self.resume(replica);
                    }
                }
                None if replica.needs_checkpoint() => _ = self.checkpoint(replica).await,
                _ => {}
            }
            // Staying a while after a resume keeps the backoff for a fault that the probe misses.
            let was_paused = Instant::now() < next_probe;
            // A change from here on starts a new task, and this one then gives way.
            replica.health.lock().upkeep_running = false;
            let is_busy = replica.story.lock().tell(replica) || replica.needs_checkpoint();
            let mut health = replica.health.lock();
            if health.upkeep_running || !(is_busy || was_paused || health.paused.is_some()) {
                return;
            }
            health.upkeep_running = true;
        }
    }
}

fn log_damage(replica: &Replica, changes: &Changes, just_forked: bool) {
    if let Some(first) = changes.damaged.iter().next() {
        warn!(
            feed = replica.label(),
            blocks = changes.damaged.count(),
            first = first.start,
            "damaged blocks dropped"
        );
    }
    if changes.mended > 0 {
        warn!(feed = replica.label(), nodes = changes.mended, "damaged tree nodes rewritten");
    }
    if just_forked {
        error!(
            feed = replica.label(),
            reason = "the writer signed two histories, so this feed has stopped",
            "fork detected"
        );
    }
}
