//! Logs a feed's progress: at once after a quiet spell, and then in summaries, so
//! that a busy feed never gets a line for each block.

use std::time::Duration;

use tokio::time::Instant;
use tracing::info;

use crate::feed::Summary;
use crate::home::Replica;

const INTERVAL: Duration = Duration::from_secs(5);
const FIRST_PROGRESS: Duration = Duration::from_secs(1);

pub(super) struct ProgressLog {
    logged_length: u64,
    head: Pace,
    progress: Pace,
    caught_up: Pace,
    /// What arrived since "caught up" was last logged.
    fetch: Option<Fetch>,
}

struct Fetch {
    began: Instant,
    latest: Instant,
    blocks: u64,
    bytes: u64,
    logged_blocks: u64,
}

/// When an event was last logged.
#[derive(Default)]
struct Pace(Option<Instant>);

impl ProgressLog {
    pub fn new(summary: Summary) -> Self {
        Self {
            logged_length: summary.length,
            head: Pace::default(),
            progress: Pace::default(),
            caught_up: Pace::default(),
            fetch: None,
        }
    }

    /// Counts blocks that were asked for at `asked` and are now stored.
    pub fn count_fetched(&mut self, asked: Instant, blocks: u64, bytes: u64) {
        let fetch = self.fetch.get_or_insert(Fetch {
            began: asked,
            latest: asked,
            blocks: 0,
            bytes: 0,
            logged_blocks: 0,
        });
        fetch.latest = Instant::now();
        fetch.blocks += blocks;
        fetch.bytes += bytes;
    }

    /// Logs what is due. Returns whether something is left to log later.
    pub fn write_due(&mut self, replica: &Replica) -> bool {
        let now = Instant::now();
        let Summary { length, byte_length, .. } = replica.store().summary();
        if length != self.logged_length && self.head.allows(now) {
            self.logged_length = length;
            info!(feed = replica.label(), length, byte_length, "new head");
        }
        self.write_fetch(replica, length, now) || length != self.logged_length
    }

    fn write_fetch(&mut self, replica: &Replica, length: u64, now: Instant) -> bool {
        let Some(fetch) = &mut self.fetch else { return false };
        let wanted = replica.wanted().unwrap_or_default();
        if wanted.is_empty() {
            self.fetch = None;
            return false;
        }
        let seconds = (fetch.latest - fetch.began).as_millis() as f64 / 1000.0;
        if wanted.within(0..length).all(|run| replica.store().first_gap(run).is_none()) {
            if self.caught_up.allows(now) {
                info!(
                    feed = replica.label(),
                    length,
                    blocks = fetch.blocks,
                    bytes = fetch.bytes,
                    seconds,
                    "caught up"
                );
                self.fetch = None;
            }
            return self.fetch.is_some();
        }
        if fetch.blocks > fetch.logged_blocks
            && now >= fetch.began + FIRST_PROGRESS
            && self.progress.allows(now)
        {
            fetch.logged_blocks = fetch.blocks;
            let held: u64 = replica
                .store()
                .held(|held| wanted.within(0..length).map(|run| held.count_within(run)).sum());
            let bytes_per_second = (fetch.bytes as f64 / seconds.max(0.001)) as u64;
            info!(
                feed = replica.label(),
                held,
                wanted = wanted.count_within(0..length),
                bytes_per_second,
                "progress"
            );
        }
        fetch.blocks > fetch.logged_blocks
    }
}

impl Pace {
    fn allows(&mut self, now: Instant) -> bool {
        let is_due = self.0.is_none_or(|logged| now >= logged + INTERVAL);
        if is_due {
            self.0 = Some(now);
        }
        is_due
    }
}
