//! The work of `[[publish]]` and `[[mirror]]`.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::{info, warn};

use super::condition::{Condition, Obstacle};
use super::feeds::{is_reopened, open_or_create, removed};
use super::retry::Work;
use crate::config::{MirrorConfig, PublishConfig};
use crate::error::{ErrorKind, Result};
use crate::handle::{Context, Demand, Feed, IfMissing, Mirror, Watch};
use crate::trees::folder::{CheckedOut, Conflict};
use crate::trees::versions::FeedKind;

const LAST_RETRY: Duration = Duration::from_secs(5);
/// How often a mirror looks for files that were deleted or edited on this host.
const RESCAN: Duration = Duration::from_secs(60);

pub(super) struct Publishing {
    context: Context,
    config: PublishConfig,
    /// Absent until the feed could be opened.
    open: Option<(Feed, Watch)>,
}

pub(super) struct Mirroring {
    context: Context,
    config: MirrorConfig,
    /// Absent until the feed could be opened.
    open: Option<OpenMirror>,
}

struct OpenMirror {
    feed: Feed,
    mirror: Mirror,
    /// Keeps the peers dialled between attempts too.
    peers: Demand,
    /// The last version that was logged, with its number of conflicts.
    logged: Option<(u64, usize)>,
    rescan_at: Instant,
}

impl Publishing {
    /// Creates the feed if it is missing, so that it is there once the node has started.
    pub async fn new(context: Context, config: PublishConfig) -> Self {
        let mut publishing = Self { context, config, open: None };
        // The first attempt reports a failure.
        _ = publishing.open().await;
        publishing
    }

    async fn open(&mut self) -> Result<&mut (Feed, Watch)> {
        let (context, PublishConfig { name, dir }) = (&self.context, &self.config);
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let feed = open_or_create(context, name, FeedKind::Folder).await?;
                let watch = Watch::new(feed.folder(), dir.clone());
                (feed, watch)
            }
        };
        Ok(self.open.insert(open))
    }
}

impl Work for Publishing {
    const LAST_RETRY: Duration = LAST_RETRY;

    async fn attempt(&mut self) -> Condition {
        if let Some((feed, _)) = &self.open
            && is_reopened(&self.context, feed).await
        {
            self.open = None;
        }
        let (feed, watch) = match self.open().await {
            Ok(open) => open,
            Err(error) => return Condition::Failing(error),
        };
        match watch.commit().await {
            Ok(done) if done.changes == 0 => Condition::Working,
            Ok(done) => {
                info!(
                    feed = feed.replica.label(),
                    version = done.commit.version,
                    changes = done.changes,
                    skipped = done.skipped.len(),
                    "folder committed"
                );
                Condition::Working
            }
            Err(error) if error.kind() == ErrorKind::Closed => removed(),
            Err(error) if feed.is_final(&error) => Condition::Stopped(error),
            Err(error) => Condition::Failing(error),
        }
    }

    async fn until_due(&mut self) {
        match &self.open {
            Some((_, watch)) => watch.wait_for_change().await,
            None => std::future::pending().await,
        }
    }
}

impl Mirroring {
    /// Adds the feed if it is missing, so that it is there once the node has started.
    pub async fn new(context: Context, config: MirrorConfig) -> Self {
        let mut mirroring = Self { context, config, open: None };
        // The first attempt reports a failure.
        _ = mirroring.open().await;
        mirroring
    }

    async fn open(&mut self) -> Result<&mut OpenMirror> {
        let MirrorConfig { feed, dir, path } = &self.config;
        let open = match self.open.take() {
            Some(open) => open,
            None => {
                let feed = Feed::open(&self.context, feed.clone(), IfMissing::AddCopy).await?;
                let mirror = Mirror::new(feed.folder(), dir.clone(), path.clone().into());
                let (peers, rescan_at) = (Demand::new(&feed), Instant::now() + RESCAN);
                OpenMirror { feed, mirror, peers, logged: None, rescan_at }
            }
        };
        Ok(self.open.insert(open))
    }
}

impl Work for Mirroring {
    const LAST_RETRY: Duration = LAST_RETRY;

    async fn attempt(&mut self) -> Condition {
        if let Some(open) = &self.open
            && is_reopened(&self.context, &open.feed).await
        {
            self.open = None;
        }
        let open = match self.open().await {
            Ok(open) => open,
            Err(error) => return Condition::Failing(error),
        };
        if let Some(problem) =
            open.feed.replica.problem().filter(|problem| open.feed.is_final(problem))
        {
            return Condition::Stopped(problem);
        }
        open.feed.find_peers().await;
        open.peers = Demand::new(&open.feed);
        let is_rescan_due = Instant::now() >= open.rescan_at;
        if is_rescan_due {
            open.mirror.rescan();
        }
        let checked_out = open.mirror.checkout().await;
        if is_rescan_due {
            open.rescan_at = Instant::now() + RESCAN;
        }
        let done = match checked_out {
            Ok(done) => done,
            Err(error) if open.feed.is_final(&error) => return Condition::Stopped(error),
            Err(error) => return Condition::after(error),
        };
        let outcome = Some((done.version, done.conflicts.len()));
        if std::mem::replace(&mut open.logged, outcome) != outcome
            || done.written + done.removed > 0
        {
            log_checkout(&open.feed, &done);
        }
        let Some(first) = done.conflicts.first() else { return Condition::Working };
        Condition::Waiting(Obstacle::Other(format!(
            "{} local files are in the way of version {}, such as {}: {}",
            done.conflicts.len(),
            done.version,
            first.path,
            first.reason
        )))
    }

    async fn until_due(&mut self) {
        match &self.open {
            Some(open) => _ = timeout_at(open.rescan_at, open.mirror.wait_for_version()).await,
            None => std::future::pending().await,
        }
    }
}

fn log_checkout(feed: &Feed, done: &CheckedOut) {
    let CheckedOut { version, written, removed, conflicts, .. } = done;
    let feed = feed.replica.label();
    info!(feed, version, written, removed, "folder checked out");
    if let Some(Conflict { path, reason, .. }) = conflicts.first() {
        warn!(feed, conflicts = conflicts.len(), path, reason, "local files kept");
    }
}
