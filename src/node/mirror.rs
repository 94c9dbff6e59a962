//! Commits a local directory to a folder and checks one out, once or for as long as it takes.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use notify::{EventKind, RecursiveMode, Watcher};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tokio::sync::Notify;
use tokio::time::timeout;
use tracing::{info, warn};

use super::folder::{checked, not_found};
use super::home::{create_folders, replace_file};
use super::maintain::metered;
use super::tasks::OwnedTask;
use super::walk::Walker;
use super::{Feed, Folder, Node, Progress};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Meter;
use crate::merkle::HashKind;
use crate::trees::directory::Tree;
use crate::trees::folder::{self, CheckedOut, CommitOptions, Committed};
use crate::trees::versions::{BlockSource, FeedKind, Pages, Version};
use crate::trees::witness::Pointer;

/// A commit waits until the directory has been quiet this long, but no longer than the second.
const QUIET: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(2)];
/// Notifications miss some changes, such as those that other hosts make to a network mount.
const RESCAN: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(5);

/// What checkouts have written to one directory. It is kept in the home, so that the directory
/// holds the folder's files and nothing else.
#[derive(Default, Serialize, Deserialize)]
struct Written {
    version: u32,
    /// The last complete checkout, and those that were begun since.
    trees: Vec<Subtree>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Subtree {
    version: u64,
    #[serde(with = "hex")]
    path: Vec<u8>,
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
        let (feed, meter) = (&self.0.feed, Arc::<Meter>::default());
        let directory = directory.as_ref().to_owned();
        let home = feed.replica.home.path().to_owned();
        let work = feed.walk_to_commit(meter.clone(), move |walker| {
            let committed =
                folder::commit(walker, &directory, &CommitOptions { force, home: &home })?;
            if committed.changes > 0 {
                walker.commit()?;
            }
            Ok(committed)
        });
        metered(work, &meter, &feed.replica.closing, progress)
            .await
            .map_err(feed.failed("commit to"))
    }

    /// Commits `directory` now and whenever it changes. `report` gets each new version and each
    /// new failure. Returns only with an error that trying again cannot cure.
    pub async fn watch(
        &self,
        directory: impl AsRef<Path>,
        mut report: impl FnMut(Result<Committed>),
    ) -> Error {
        let (feed, mut last_error) = (&self.0.feed, None);
        loop {
            // Watching begins before the scan, so no change falls between the two. It begins
            // anew each time, since the directory may have been replaced.
            let changed = Arc::new(Notify::new());
            let path = directory.as_ref().to_owned();
            let watcher = feed.swarm().tasks.thread({
                let changed = changed.clone();
                move || watch_directory(&path, changed)
            });
            let watcher = watcher.await.ok().and_then(Result::ok);
            let pause = match self.commit(&directory, false, |_| {}).await {
                Ok(committed) => {
                    last_error = None;
                    if committed.changes > 0 {
                        report(Ok(committed));
                    }
                    if watcher.is_some() { RESCAN } else { RETRY }
                }
                Err(error) if is_final(&error, feed) => return error,
                Err(error) => report_once(error, &mut last_error, |error| report(Err(error))),
            };
            let wait = async {
                if timeout(pause, changed.notified()).await.is_ok() {
                    _ = timeout(QUIET[1], async {
                        while timeout(QUIET[0], changed.notified()).await.is_ok() {}
                    })
                    .await;
                }
            };
            feed.replica.closing.run_until_cancelled(wait).await;
        }
    }

    /// Makes `directory` match the version that is read, or its subtree at `path`.
    ///
    /// Only what differs is fetched and written. Files that no checkout wrote, and local edits,
    /// are kept, and are named in the result if they are in the way. A file gets its name only
    /// when it is whole and durable, and an interrupted checkout resumes with the next.
    pub async fn checkout(
        &self,
        directory: impl AsRef<Path>,
        path: impl AsRef<[u8]>,
        progress: impl FnMut(Progress),
    ) -> Result<CheckedOut> {
        Ok(self.checkout_round(directory.as_ref(), path.as_ref(), true, progress).await?.0)
    }

    /// Checks out the newest version now, and each later one as it arrives. `report` gets each
    /// result and each new failure. Returns only with an error that trying again cannot cure.
    pub async fn follow(
        &self,
        directory: impl AsRef<Path>,
        path: impl AsRef<[u8]>,
        mut report: impl FnMut(Result<CheckedOut>),
    ) -> Error {
        let mut folder = self.clone();
        folder.0.at = None;
        let (mut thorough, mut last_error) = (true, None);
        loop {
            let waited = match folder
                .checkout_round(directory.as_ref(), path.as_ref(), thorough, |_| {})
                .await
            {
                Ok((result, length)) => {
                    (thorough, last_error) = (!result.conflicts.is_empty(), None);
                    report(Ok(result));
                    folder.0.wait_beyond(length).await
                }
                Err(error) if is_final(&error, &self.0.feed) => Err(error),
                Err(error) => {
                    thorough = true;
                    let pause = report_once(error, &mut last_error, |error| report(Err(error)));
                    let length = self.0.feed.info().length;
                    timeout(pause, folder.0.wait_beyond(length)).await.unwrap_or(Ok(()))
                }
            };
            if let Err(error) = waited {
                return error;
            }
        }
    }

    /// Also returns the feed's length at the time.
    async fn checkout_round(
        &self,
        directory: &Path,
        path: &[u8],
        thorough: bool,
        progress: impl FnMut(Progress),
    ) -> Result<(CheckedOut, u64)> {
        let feed = &self.0.feed;
        let meter = Arc::<Meter>::default();
        let directory = directory.to_owned();
        let path = checked(path)?;
        let work = self.0.walk(meter.clone(), move |walker, version| {
            Ok((checkout(walker, &version, &directory, path, thorough)?, walker.length()))
        });
        metered(work, &meter, &feed.replica.closing, progress)
            .await
            .map_err(feed.failed("check out"))
    }
}

impl Node {
    /// Keeps the config's folders published and mirrored, for as long as the handles live.
    pub(super) async fn run_declared_folders(&self) -> Result<Vec<OwnedTask>> {
        let mut tasks = Vec::new();
        let swarm = &self.catalog.swarm;
        let node = Self { catalog: self.catalog.clone(), _stop: None };
        for publish in swarm.config().publish.clone() {
            let feed = match node.feed(publish.name.parse::<crate::names::FeedRef>()?).await {
                Err(error) if error.kind() == ErrorKind::NoSuchFeed => {
                    node.create(&publish.name, FeedKind::Folder, HashKind::default()).await
                }
                result => result,
            };
            tasks.push(swarm.tasks.spawn_owned(async move {
                let (name, dir) = (&publish.name, &publish.dir);
                let report = |result: Result<Committed>| match result {
                    Ok(done) => info!(
                        feed = name,
                        version = done.commit.version,
                        changes = done.changes,
                        skipped = done.skipped.len(),
                        "folder committed"
                    ),
                    Err(error) => {
                        warn!(feed = name, error = error.to_string(), "folder not committed")
                    }
                };
                give_up(name, async { Err(feed?.folder().watch(dir, report).await) }.await);
            }));
        }
        for mirror in swarm.config().mirror.clone() {
            let feed = Feed::open(&node, mirror.feed, true).await;
            tasks.push(swarm.tasks.spawn_owned(async move {
                let label = feed.as_ref().map_or(String::new(), |feed| feed.replica.label());
                let report = |result: Result<CheckedOut>| match result {
                    Ok(done) => {
                        info!(
                            feed = label,
                            version = done.version,
                            written = done.written,
                            removed = done.removed,
                            "folder checked out"
                        );
                        if let Some(first) = done.conflicts.first() {
                            warn!(
                                feed = label,
                                conflicts = done.conflicts.len(),
                                path = first.path,
                                reason = first.reason,
                                "local files kept"
                            );
                        }
                    }
                    Err(error) => {
                        warn!(feed = label, error = error.to_string(), "folder not checked out")
                    }
                };
                give_up(
                    &label,
                    async { Err(feed?.folder().follow(&mirror.dir, &mirror.path, report).await) }
                        .await,
                );
            }));
        }
        Ok(tasks)
    }
}

fn give_up(feed: &str, result: Result<()>) {
    if let Some(error) = result.err().filter(|error| error.kind() != ErrorKind::Closed) {
        tracing::error!(feed, error = error.to_string(), "folder sync stopped");
    }
}

fn is_final(error: &Error, feed: &Feed) -> bool {
    use ErrorKind::{Closed, Forked, InvalidInput, NotWritable, WrongKind};
    // A writer that is only behind can catch up.
    matches!(error.kind(), Closed | Forked | InvalidInput | WrongKind)
        || (error.kind() == NotWritable && !feed.replica.store.is_writable())
}

/// Returns how long to wait before the next attempt.
fn report_once(error: Error, last: &mut Option<Error>, report: impl FnOnce(Error)) -> Duration {
    if last.replace(error.clone()).as_ref() != Some(&error) {
        report(error);
    }
    RETRY
}

fn watch_directory(path: &Path, changed: Arc<Notify>) -> notify::Result<impl Watcher + use<>> {
    let handler = move |event: notify::Result<notify::Event>| {
        if !event.is_ok_and(|event| matches!(event.kind, EventKind::Access(_))) {
            changed.notify_one();
        }
    };
    let mut watcher = notify::RecommendedWatcher::new(
        handler,
        notify::Config::default().with_follow_symlinks(false),
    )?;
    watcher.watch(&fs::canonicalize(path)?, RecursiveMode::Recursive).map(|()| watcher)
}

fn checkout(
    walker: &mut Walker,
    version: &Version,
    directory: &Path,
    path: Vec<u8>,
    thorough: bool,
) -> Result<CheckedOut> {
    let wanted = Subtree { version: version.number, path };
    let tree =
        find_subtree(walker, &wanted)?.ok_or_else(|| not_found("directory", &wanted.path))?;
    let directory = fs::create_dir_all(directory)
        .and_then(|()| fs::canonicalize(directory))
        .map_err(Error::io("create", directory))?;
    let lock = File::open(&directory).map_err(Error::io("open", &directory))?;
    if matches!(lock.try_lock(), Err(fs::TryLockError::WouldBlock)) {
        return Err(Error::new(
            ErrorKind::Refused,
            format_args!("another checkout is writing to {}", directory.display()),
        ));
    }

    let name =
        format!("checkouts/{}.json", hex::encode(Sha256::digest(directory.as_os_str().as_bytes())));
    let file = walker.feed.replica.settings.folder.join(name);
    let mut trees = read_written(&file)?;
    let earlier = trees
        .iter()
        .filter_map(|subtree| find_subtree(walker, subtree).transpose())
        .collect::<Result<Vec<_>>>()?;
    if !trees.contains(&wanted) {
        trees.push(wanted.clone());
        write_written(&file, trees.clone())?;
    }
    let result =
        folder::checkout(walker, &directory, &earlier, tree, thorough || earlier.len() != 1)?;
    if trees.len() > 1 {
        write_written(&file, vec![wanted])?;
    }
    Ok(CheckedOut { version: version.number, ..result })
}

fn find_subtree(walker: &mut Walker, subtree: &Subtree) -> Result<Option<Pointer>> {
    let root = Version::find(walker, FeedKind::Folder, Some(subtree.version))?.root;
    Ok(Tree::new(&mut Pages::new(walker), root).directory(&subtree.path)?)
}

fn read_written(file: &Path) -> Result<Vec<Subtree>> {
    let written = match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => serde_json::from_slice::<Written>(&bytes.map_err(Error::io("read", file))?).ok(),
    };
    let damaged = || {
        Error::new(
            ErrorKind::Damaged,
            format_args!("cannot understand {}; delete it to start afresh", file.display()),
        )
    };
    Ok(written.filter(|written| written.version == 1).ok_or_else(damaged)?.trees)
}

fn write_written(file: &Path, trees: Vec<Subtree>) -> Result<()> {
    file.parent()
        .map_or(Ok(()), create_folders)
        .map_err(Error::io("create the folder of", file))?;
    replace_file(
        file,
        &serde_json::to_vec(&Written { version: 1, trees }).map_err(io::Error::from)?,
    )
}
