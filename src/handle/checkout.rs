//! Checks a folder out into a local directory, once or whenever a version arrives.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::time::timeout;

use super::Folder;
use super::folder::{checked, not_found};
use super::progress::metered;
use super::retry::{LastFailure, RETRY};
use super::walk::Walker;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Meter;
use crate::home::{CheckoutRecord, Subtree, Written};
use crate::report::Progress;
use crate::trees::directory::Tree;
use crate::trees::folder::{self, CheckedOut, Compare};
use crate::trees::versions::{BlockSource, FeedKind, Pages, Version};
use crate::trees::witness::Pointer;

/// A directory that is checked out again and again.
pub(crate) struct Mirror {
    folder: Folder,
    directory: PathBuf,
    path: Vec<u8>,
    compare: Compare,
    /// The feed's length at the last attempt.
    length: u64,
    /// Where the directory's file system was mounted at the last checkout.
    mount_point: Option<PathBuf>,
}

impl Folder {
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
        Ok(self
            .checkout_round(directory.as_ref(), path.as_ref(), Compare::Everything, progress)
            .await?
            .0)
    }

    /// Checks out the newest version now, and each later one as it arrives. `report` gets each
    /// result and each new failure. Returns only with an error that trying again cannot cure.
    pub async fn follow(
        &self,
        directory: impl AsRef<Path>,
        path: impl AsRef<[u8]>,
        mut report: impl FnMut(Result<CheckedOut>),
    ) -> Error {
        let mut mirror = Mirror::new(self.clone(), directory.as_ref().into(), path.as_ref().into());
        let mut last_failure = LastFailure::default();
        loop {
            let waited = match mirror.checkout().await {
                Ok(checked_out) => {
                    last_failure.clear();
                    report(Ok(checked_out));
                    mirror.wait_for_version().await
                }
                Err(error) if self.0.feed.is_final(&error) => Err(error),
                Err(error) => {
                    if last_failure.is_new(&error) {
                        report(Err(error));
                    }
                    timeout(RETRY, mirror.wait_for_version()).await.unwrap_or(Ok(()))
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
        compare: Compare,
        progress: impl FnMut(Progress),
    ) -> Result<(CheckedOut, u64)> {
        let feed = &self.0.feed;
        let meter = Arc::<Meter>::default();
        let directory = directory.to_owned();
        let path = checked(path)?;
        let work = self.0.walk(meter.clone(), move |walker, version| {
            Ok((checkout(walker, &version, &directory, path, compare)?, walker.length()))
        });
        metered(work, &meter, feed.replica.closing(), progress)
            .await
            .map_err(feed.failed("check out"))
    }
}

impl Mirror {
    pub fn new(mut folder: Folder, directory: PathBuf, path: Vec<u8>) -> Self {
        folder.0.at = None;
        Self { folder, directory, path, compare: Compare::Everything, length: 0, mount_point: None }
    }

    /// Checks out the newest version.
    pub async fn checkout(&mut self) -> Result<CheckedOut> {
        let compare = std::mem::replace(&mut self.compare, Compare::Everything);
        let round = self.checkout_if_mounted(compare).await;
        self.length = self.folder.0.feed.replica.store().summary().length;
        let (checked_out, length) = round?;
        self.length = length;
        if checked_out.conflicts.is_empty() {
            self.compare = Compare::Changes;
        }
        Ok(checked_out)
    }

    /// Makes the next checkout look at every file, and not only at those that the feed changes.
    pub fn rescan(&mut self) {
        self.compare = Compare::Everything;
    }

    /// Waits until the feed has grown since the last attempt.
    pub async fn wait_for_version(&self) -> Result<()> {
        self.folder.0.wait_beyond(self.length).await
    }

    /// Without its drive, the whole folder would be written to the disk below.
    async fn checkout_if_mounted(&mut self, compare: Compare) -> Result<(CheckedOut, u64)> {
        let tasks = &self.folder.0.feed.swarm().local.tasks;
        if let Some(point) = self.mount_point.clone() {
            tasks.thread(move || check_mounted(&point)).await??;
        }
        let round =
            self.folder.checkout_round(&self.directory, &self.path, compare, |_| {}).await?;
        let directory = self.directory.clone();
        self.mount_point = tasks.thread(move || mount_point_of(&directory)).await?;
        Ok(round)
    }
}

fn mount_point_of(path: &Path) -> Option<PathBuf> {
    path.canonicalize().ok()?.ancestors().find(|path| is_mount_point(path)).map(Path::to_owned)
}

/// False for the root, which cannot go away.
fn is_mount_point(path: &Path) -> bool {
    let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
    let devices = device(path).zip(path.parent().and_then(device));
    devices.is_some_and(|(own, parents)| own != parents)
}

fn check_mounted(point: &Path) -> Result<()> {
    if is_mount_point(point) {
        return Ok(());
    }
    let message = format!("{} is no longer mounted; mount it, or restart", point.display());
    Err(Error::new(ErrorKind::Refused, message))
}

fn checkout(
    walker: &mut Walker,
    version: &Version,
    directory: &Path,
    path: Vec<u8>,
    compare: Compare,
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

    let record = CheckoutRecord::of(walker.feed.replica.settings(), &directory);
    let mut begun = record.read()?;
    let earlier = begun
        .trees
        .iter()
        .filter_map(|subtree| find_subtree(walker, subtree).transpose())
        .collect::<Result<Vec<_>>>()?;
    if !begun.trees.contains(&wanted) {
        begun.trees.push(wanted.clone());
        record.write(begun.clone())?;
    }
    let compare = if earlier.len() == 1 { compare } else { Compare::Everything };
    let mut look_alikes = begun.look_alikes.clone();
    let result = folder::checkout(walker, &directory, &earlier, tree, compare, &mut look_alikes);
    let done = if result.is_ok() {
        Written { trees: vec![wanted], look_alikes }
    } else {
        Written { trees: begun.trees.clone(), look_alikes: &look_alikes | &begun.look_alikes }
    };
    let recorded = if done == begun { Ok(()) } else { record.write(done) };
    let result = result?;
    recorded.map(|()| CheckedOut { version: version.number, ..result })
}

fn find_subtree(walker: &mut Walker, subtree: &Subtree) -> Result<Option<Pointer>> {
    let root = Version::find(walker, FeedKind::Folder, Some(subtree.version))?.root;
    Ok(Tree::new(&mut Pages::new(walker), root).directory(&subtree.path)?)
}
