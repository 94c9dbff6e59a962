//! Work on a feed's files, and what follows it: announcements, log lines, a checkpoint or a pause.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tracing::{error, info, warn};

use super::progress_log::ProgressLog;
use crate::error::{Error, Result};
use crate::home::{Pause, Replica};
use crate::keys::DiscoveryKey;
use crate::swarm::sessions::{Absorbed, Sessions};
use crate::tasks::Tasks;

/// At most this much fetching is repeated after a crash.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// A fast download is flushed more often, so that the disk keeps pace and each flush is short.
const CHECKPOINT_BYTES: u64 = 32 << 20;
/// A small append waits for any flush that the disk is busy with. So for a while after one, other
/// feeds flush in smaller steps.
const CHECKPOINT_BYTES_BESIDE_LIVE: u64 = 2 << 20;
const LIVE_FOR: Duration = Duration::from_secs(1);
const LAST_PROBE_INTERVAL: Duration = Duration::from_secs(16);
/// A paused feed resumes only with this much room, so that it does not pause again at once.
const MIN_PROBE_BYTES: u64 = 1 << 20;

pub(crate) struct Upkeep {
    tasks: Tasks,
    sessions: Arc<Sessions>,
    feeds: Mutex<HashMap<DiscoveryKey, Arc<FeedUpkeep>>>,
    /// The last small append or push.
    last_live: Mutex<Option<(DiscoveryKey, Instant)>>,
}

struct FeedUpkeep {
    log: Mutex<ProgressLog>,
    has_task: AtomicBool,
    /// Counts the bytes that peers have brought.
    fetched: AtomicU64,
    /// Brings the next checkpoint forward.
    checkpoint_due: Notify,
}

impl Upkeep {
    pub(super) fn new(tasks: Tasks, sessions: Arc<Sessions>) -> Arc<Self> {
        Arc::new(Self { tasks, sessions, feeds: Mutex::default(), last_live: Mutex::default() })
    }

    pub(super) fn add_feed(self: &Arc<Self>, replica: &Arc<Replica>) {
        let feed = FeedUpkeep {
            log: Mutex::new(ProgressLog::new(replica)),
            has_task: AtomicBool::new(false),
            fetched: AtomicU64::new(0),
            checkpoint_due: Notify::new(),
        };
        self.feeds.lock().insert(replica.id(), feed.into());
        self.spread_changes(replica);
    }

    pub(super) fn remove_feed(&self, feed: DiscoveryKey) {
        self.feeds.lock().remove(&feed);
    }

    /// Runs `work` on a feed's files off the reactor, then spreads whatever it changed.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        replica: &Arc<Replica>,
        work: impl FnOnce(&Replica) -> T + Send + 'static,
    ) -> Result<T> {
        let files = replica.use_files().await?;
        let (upkeep, replica) = (self.clone(), replica.clone());
        let work = move || {
            let _files = files;
            let result = work(&replica);
            upkeep.finish_work(&replica);
            result
        };
        self.tasks.blocking(work).await
    }

    /// Follows any work on a feed's files. Blocking.
    pub fn finish_work(self: &Arc<Self>, replica: &Arc<Replica>) {
        replica.learn_kind();
        self.spread_changes(replica);
    }

    /// Passes a feed's changes on to the scheduler, to waiting readers and to the log.
    pub fn spread_changes(self: &Arc<Self>, replica: &Arc<Replica>) {
        if let Some(absorbed) = self.sessions.change(|table| table.absorb_changes(replica)) {
            log_damage(replica, &absorbed);
            replica.notify();
        } else if !replica.store().needs_checkpoint() {
            return;
        }
        self.log_due(replica);
        self.wake(replica);
    }

    pub(super) fn log_due(&self, replica: &Replica) {
        if let Some(feed) = self.feed(replica) {
            feed.log.lock().write_due(replica);
        }
    }

    /// Makes what a feed holds durable. A failure pauses the feed.
    pub async fn checkpoint(self: &Arc<Self>, replica: &Arc<Replica>) -> Result<()> {
        let result = self.run(replica, Replica::checkpoint).await?;
        result.inspect_err(|error| self.pause(replica, error.clone(), 0))
    }

    /// Expires what an append has made due. The append's own news has gone out before.
    pub async fn trim(self: &Arc<Self>, replica: &Arc<Replica>) {
        if replica.settings().retention().is_limited() {
            _ = self.run(replica, Replica::trim).await;
        }
    }

    /// Has it recorded and logged if the feed's gone blocks or its suppliers have changed.
    pub(super) fn note_gone(self: &Arc<Self>, replica: &Arc<Replica>) {
        let has_task = self.feed(replica).is_some_and(|feed| feed.has_task.load(SeqCst));
        if !has_task && replica.needs_checkpoint() {
            self.wake(replica);
        }
    }

    /// Blocks were appended to a feed or pushed to it, and more are likely to follow.
    pub fn note_live(&self, replica: &Replica) {
        *self.last_live.lock() = Some((replica.id(), Instant::now()));
    }

    /// Counts blocks that were asked for at `asked` and are now stored.
    pub(super) fn count_fetched(&self, replica: &Replica, asked: Instant, blocks: u64, bytes: u64) {
        let Some(feed) = self.feed(replica) else { return };
        feed.log.lock().count_fetched(asked, blocks, bytes);
        let before = feed.fetched.fetch_add(bytes, Relaxed);
        let is_beside_live = self
            .last_live
            .lock()
            .is_some_and(|(live, at)| live != replica.id() && at.elapsed() < LIVE_FOR);
        let step = if is_beside_live { CHECKPOINT_BYTES_BESIDE_LIVE } else { CHECKPOINT_BYTES };
        if before / step != (before + bytes) / step {
            feed.checkpoint_due.notify_one();
        }
    }

    /// Stops fetching for a feed until `bytes` more can be stored.
    pub(super) fn pause(self: &Arc<Self>, replica: &Arc<Replica>, reason: Error, bytes: u64) {
        let pause = Pause { reason: reason.clone(), room_needed: bytes.max(MIN_PROBE_BYTES) };
        if self.sessions.change(|table| table.pause(replica, pause)) {
            error!(feed = replica.label(), reason = reason.to_string(), "feed paused");
            replica.notify();
            self.wake(replica);
        }
    }

    /// Fetches again, if the feed is paused.
    pub fn resume(&self, replica: &Replica) {
        if self.sessions.change(|table| table.resume(replica)) {
            info!(feed = replica.label(), "feed resumed");
            replica.notify();
        }
    }

    /// Starts the feed's task, unless that is running.
    pub(super) fn wake(self: &Arc<Self>, replica: &Arc<Replica>) {
        let Some(feed) = self.feed(replica) else { return };
        if !feed.has_task.swap(true, SeqCst) {
            let (upkeep, replica) = (self.clone(), replica.clone());
            self.tasks.spawn(async move {
                replica.closing().run_until_cancelled(upkeep.run_task(&replica, &feed)).await;
            });
        }
    }

    fn feed(&self, replica: &Replica) -> Option<Arc<FeedUpkeep>> {
        // The same key may have been opened anew since this replica was closed.
        let is_current = !replica.closing().is_cancelled();
        self.feeds.lock().get(&replica.id()).filter(|_| is_current).cloned()
    }

    /// Runs while a feed has something to flush, to log or to retry. An idle feed has no task.
    async fn run_task(self: Arc<Self>, replica: &Arc<Replica>, feed: &FeedUpkeep) {
        let (mut probe_interval, mut next_probe) = (CHECKPOINT_INTERVAL, Instant::now());
        loop {
            _ = timeout(CHECKPOINT_INTERVAL, feed.checkpoint_due.notified()).await;
            match replica.pause() {
                Some(pause) if Instant::now() >= next_probe => {
                    probe_interval = LAST_PROBE_INTERVAL.min(probe_interval * 2);
                    next_probe = Instant::now() + probe_interval;
                    if self.has_room(replica, pause.room_needed).await {
                        self.resume(replica);
                    }
                }
                None if replica.needs_checkpoint() => _ = self.checkpoint(replica).await,
                _ => {}
            }
            // Staying a while after a resume keeps the backoff for a fault that the probe misses.
            let was_paused = Instant::now() < next_probe;
            // A change from here on starts a new task, and this one then gives way.
            feed.has_task.store(false, SeqCst);
            let has_more_to_log = feed.log.lock().write_due(replica);
            let is_busy = has_more_to_log
                || replica.needs_checkpoint()
                || was_paused
                || replica.pause().is_some();
            if !is_busy || feed.has_task.swap(true, SeqCst) {
                return;
            }
        }
    }

    async fn has_room(self: &Arc<Self>, replica: &Arc<Replica>, bytes: u64) -> bool {
        let probe = move |replica: &Replica| replica.store().probe(bytes).is_ok();
        self.run(replica, probe).await.unwrap_or(false)
    }
}

fn log_damage(replica: &Replica, Absorbed { changes, just_forked }: &Absorbed) {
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
    if *just_forked {
        error!(
            feed = replica.label(),
            reason = "the writer signed two histories, so this feed has stopped",
            "fork detected"
        );
    }
}
