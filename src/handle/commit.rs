//! Commits a local directory to a folder, once or whenever it changes.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use notify::{EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio::time::timeout;

use super::folder::Folder;
use super::progress::metered;
use super::retry::{LastFailure, RETRY};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Meter;
use crate::home::Replica;
use crate::report::Progress;
use crate::trees::folder::{self, CommitOptions, Committed};

/// A commit waits until the directory has been quiet this long.
const QUIET: Duration = Duration::from_millis(100);
/// A directory that is never quiet is committed after this long.
const LONGEST_DELAY: Duration = Duration::from_secs(2);
/// Notifications miss some changes, such as those that other hosts make to a network mount.
const RESCAN: Duration = Duration::from_secs(60);

/// A directory that is committed again and again.
pub(crate) struct Watch {
    folder: Folder,
    directory: PathBuf,
    changed: Arc<Notify>,
    /// Absent if the system would not watch the directory.
    watcher: Option<RecommendedWatcher>,
}

/// Who wants a commit.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trigger {
    Caller { force: bool },
    Watch,
}

impl Folder {
    /// Records `directory` as a new version, if it differs from the newest.
    ///
    /// A `.feedmeshignore` file in any directory leaves entries out, by the rules of gitignore.
    /// If a file cannot be read, or keeps changing, nothing is committed. An empty directory
    /// replaces a folder that has entries only with `force`.
    pub async fn commit(
        &self,
        directory: impl AsRef<Path>,
        force: bool,
        progress: impl FnMut(Progress),
    ) -> Result<Committed> {
        self.commit_for(Trigger::Caller { force }, directory.as_ref(), progress).await
    }

    /// Commits `directory` now and whenever it changes. `report` gets each new version and each
    /// new failure. Returns only with an error that trying again cannot cure.
    ///
    /// A writer that has fetched newer versions of its own back commits nothing here until
    /// [`Folder::commit`] has been called, since the directory may be from the same backup.
    pub async fn watch(
        &self,
        directory: impl AsRef<Path>,
        mut report: impl FnMut(Result<Committed>),
    ) -> Error {
        let mut watch = Watch::new(self.clone(), directory.as_ref().to_owned());
        let mut last_failure = LastFailure::default();
        loop {
            match watch.commit().await {
                Ok(committed) => {
                    last_failure.clear();
                    if committed.changes > 0 {
                        report(Ok(committed));
                    }
                    watch.wait_for_change().await;
                }
                Err(error) if self.0.feed.is_final(&error) => return error,
                Err(error) => {
                    if last_failure.is_new(&error) {
                        report(Err(error));
                    }
                    _ = timeout(RETRY, watch.wait_for_change()).await;
                }
            }
        }
    }

    async fn commit_for(
        &self,
        trigger: Trigger,
        directory: &Path,
        progress: impl FnMut(Progress),
    ) -> Result<Committed> {
        let (feed, meter) = (&self.0.feed, Arc::<Meter>::default());
        let (directory, replica) = (directory.to_owned(), feed.replica.clone());
        let work = feed.walk_to_commit(meter.clone(), move |walker| {
            if trigger == Trigger::Watch {
                check_not_restored(&replica)?;
            }
            let force = trigger == Trigger::Caller { force: true };
            let options = CommitOptions { force, home: replica.home().path() };
            let committed = folder::commit(walker, &directory, &options)?;
            if committed.changes > 0 {
                walker.commit()?;
            }
            if trigger != Trigger::Watch {
                // The commit stands either way, and a watch that still refuses says what to do.
                _ = replica.settings().update(|record| record.restored = false);
            }
            Ok(committed)
        });
        metered(work, &meter, feed.replica.closing(), progress)
            .await
            .map_err(feed.failed("commit to"))
    }
}

/// An old directory would undo the newer versions on every mirror.
fn check_not_restored(replica: &Replica) -> Result<()> {
    if !replica.settings().read(|record| record.restored) {
        return Ok(());
    }
    let message = "this home was restored, and its peers had newer versions than the directory \
                   may hold; bring it up to date, and run `feedmesh folder commit` once";
    Err(Error::new(ErrorKind::Refused, message))
}

impl Watch {
    pub fn new(folder: Folder, directory: PathBuf) -> Self {
        Self { folder, directory, changed: Arc::default(), watcher: None }
    }

    pub async fn commit(&mut self) -> Result<Committed> {
        // Watching begins before the scan, so no change falls between the two. It begins anew
        // each time, since the directory may have been replaced.
        (self.watcher, self.changed) = (None, Arc::default());
        let (path, changed) = (self.directory.clone(), self.changed.clone());
        let watcher =
            self.folder.0.feed.swarm().local.tasks.thread(move || watch_directory(&path, changed));
        self.watcher = watcher.await.ok().and_then(Result::ok);
        self.folder.commit_for(Trigger::Watch, &self.directory, |_| {}).await
    }

    /// Waits until the directory may differ from the last commit, or the feed closes.
    pub async fn wait_for_change(&self) {
        let rescan = if self.watcher.is_some() { RESCAN } else { RETRY };
        let quiet = async { while timeout(QUIET, self.changed.notified()).await.is_ok() {} };
        let wait = async {
            if timeout(rescan, self.changed.notified()).await.is_ok() {
                _ = timeout(LONGEST_DELAY, quiet).await;
            }
        };
        self.folder.0.feed.replica.closing().run_until_cancelled(wait).await;
    }
}

fn watch_directory(path: &Path, changed: Arc<Notify>) -> notify::Result<RecommendedWatcher> {
    let handler = move |event: notify::Result<notify::Event>| {
        if !event.is_ok_and(|event| matches!(event.kind, EventKind::Access(_))) {
            changed.notify_one();
        }
    };
    let mut watcher =
        RecommendedWatcher::new(handler, notify::Config::default().with_follow_symlinks(false))?;
    watcher.watch(&fs::canonicalize(path)?, RecursiveMode::Recursive).map(|()| watcher)
}
