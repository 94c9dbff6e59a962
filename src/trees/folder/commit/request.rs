//! What a commit is asked to do, and what it has done.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::feed::Meter;
use crate::trees::folder::conflict::Conflict;
use crate::trees::folder::home_guard::HomeGuard;
use crate::trees::versions::Commit;

/// How [`Folder::commit_with`](crate::Folder::commit_with) treats a directory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitOptions {
    /// Reads every file again, and accepts that the directory is empty or has lost a drive.
    pub force: bool,
    /// Lets a path that cannot be read, or keeps changing, stay as the last version has it.
    /// Without this, such a path fails the commit.
    pub partial: bool,
}

/// The result of [`Folder::commit`](crate::Folder::commit).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Committed {
    /// The version that the directory now equals, except at the paths that were held back.
    #[serde(flatten)]
    pub commit: Commit,
    /// The number of entries that were added, changed or removed. If 0, no version was made.
    pub changes: u64,
    /// The bytes of new content.
    pub bytes: u64,
    /// The sockets, pipes and devices that were left out, quoted for display.
    pub skipped: Vec<String>,
    /// The paths that have stayed as the version before has them, in a partial commit.
    #[serde(default)]
    pub held_back: Vec<Conflict>,
}

#[derive(Clone, Copy)]
pub(crate) struct Request<'a> {
    pub directory: &'a Path,
    pub options: CommitOptions,
    pub home: HomeGuard,
    /// Paths that are ignored whatever the rules say.
    pub left_out: &'a [Vec<u8>],
    /// The one name of `directory` to look at. The ignore rules beside it then do not count.
    pub only: Option<&'a [u8]>,
    /// Counts the bytes that are read of the directory's files.
    pub meter: &'a Meter,
}
