//! Checks a folder out whenever a version arrives, and looks after the directory in between.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::{Instant, timeout, timeout_at};

use super::Folder;
use super::checkout::{CheckoutOptions, Round, Target};
use super::retry::{LastFailure, RETRY};
use crate::error::{Error, Result};
use crate::trees::folder::{CheckedOut, Compare};

/// How often to look for files that were deleted or edited on this host. A new version brings
/// that forward, as far as the pause allows.
const RESCAN: Duration = Duration::from_secs(60);
/// The pause between two scans is at least this many times as long as one.
const RESCAN_PAUSE: u32 = 50;

/// A directory that is checked out again and again.
pub(crate) struct Mirror {
    folder: Folder,
    target: Target,
    /// The feed's length at the last attempt.
    length: u64,
    last: Option<CheckedOut>,
    next_scan: Instant,
    earliest_scan: Instant,
    has_failed: bool,
}

impl Folder {
    /// Checks out the newest version now, and each later one as it arrives. Files that are deleted
    /// meanwhile are written again. `report` gets each new result and each new failure. Returns
    /// only with an error that trying again cannot cure.
    pub async fn follow(
        &self,
        directory: impl AsRef<Path>,
        path: impl AsRef<[u8]>,
        report: impl FnMut(Result<CheckedOut>),
    ) -> Error {
        let options = CheckoutOptions { path: path.as_ref().into(), force: false };
        self.follow_with(directory, options, report).await
    }

    /// Like [`Folder::follow`], with more options.
    pub async fn follow_with(
        &self,
        directory: impl AsRef<Path>,
        options: CheckoutOptions,
        mut report: impl FnMut(Result<CheckedOut>),
    ) -> Error {
        let mut mirror = Mirror::new(self.clone(), directory.as_ref().into(), options);
        let mut last_failure = LastFailure::default();
        loop {
            let is_troubled = match mirror.checkout().await {
                Ok((checked_out, is_news)) => {
                    let has_failures =
                        checked_out.conflicts.iter().any(|conflict| conflict.is_failure());
                    last_failure.clear();
                    if is_news {
                        report(Ok(checked_out));
                    }
                    has_failures
                }
                Err(error) if self.0.feed.is_final(&error) => return error,
                Err(error) => {
                    if last_failure.is_new(&error) {
                        report(Err(error));
                    }
                    true
                }
            };
            let patience = if is_troubled { RETRY } else { Duration::MAX };
            if let Ok(Err(error)) = timeout(patience, mirror.wait_until_due()).await {
                return error;
            }
        }
    }
}

impl Mirror {
    pub fn new(mut folder: Folder, directory: PathBuf, options: CheckoutOptions) -> Self {
        folder.0.at = None;
        let (target, now) = (Target::new(directory, options), Instant::now());
        Self {
            folder,
            target,
            length: 0,
            last: None,
            next_scan: now,
            earliest_scan: now,
            has_failed: false,
        }
    }

    /// Checks out the newest version. Also returns whether the result says anything new.
    pub async fn checkout(&mut self) -> Result<(CheckedOut, bool)> {
        let (began, feed) = (Instant::now(), &self.folder.0.feed);
        let compare = if began >= self.next_scan { Compare::Everything } else { Compare::Changes };
        self.length = feed.replica.store().summary().length;
        let round = self.folder.checkout_round(&self.target, compare, |_| {}).await;
        self.has_failed = round.is_err();
        let Round { checked_out, scan_time, length } = round?;

        let has_changed = checked_out.written + checked_out.removed + checked_out.foreign > 0;
        let last = self.last.replace(checked_out.clone());
        let is_new_version = last.as_ref().is_none_or(|last| last.version != checked_out.version);
        if let Some(scan_time) = scan_time {
            // A first scan also waits for the tree to be fetched.
            let pause = if last.is_some() {
                scan_time * RESCAN_PAUSE
            } else {
                RESCAN.min(scan_time * RESCAN_PAUSE)
            };
            self.earliest_scan = Instant::now() + pause;
            self.next_scan = Instant::now() + pause.max(RESCAN);
        } else if is_new_version {
            self.next_scan = self.earliest_scan;
        }
        self.length = length;
        if is_new_version {
            feed.prune_if_due().await;
        }
        let has_new_conflicts = last.is_some_and(|last| last.conflicts != checked_out.conflicts);
        Ok((checked_out, has_changed || is_new_version || has_new_conflicts))
    }

    /// Waits until the feed has grown since the last attempt, or it is time for a scan.
    pub async fn wait_until_due(&self) -> Result<()> {
        let due = if self.has_failed { Instant::now() + RESCAN } else { self.next_scan };
        timeout_at(due, self.folder.0.wait_beyond(self.length)).await.unwrap_or(Ok(()))
    }
}
