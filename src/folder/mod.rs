//! Folders: a directory tree in each version of a feed, and the user's files that it mirrors.
//!
//! The user's files are reached only through handles of their directories, one name at a time
//! and never through a symlink. So nothing outside of the given directory is read or written,
//! whatever the feed says and whatever changes meanwhile.

mod changes;
mod checkout;
mod commit;
mod content;
mod local;
mod staging;

#[cfg(test)]
mod tests;

use std::io;

pub use changes::PathChange;
pub use checkout::{CheckedOut, Conflict};
pub use commit::Committed;

pub(crate) use changes::diff;
pub(crate) use checkout::checkout;
pub(crate) use commit::{CommitOptions, commit};
pub(crate) use content::read_content;

use crate::text::Quoted;
use crate::witness::TreeError;

/// Where a checkout keeps files until they are whole and durable.
const STAGING: &[u8] = b".feedmesh-partial";
/// Bounds a walk, since a small tree can name the same large subtree over and over.
const MAX_ENTRIES: u64 = 1 << 24;
const MAX_PATH_BYTES: u64 = 2 << 30;

#[derive(Debug, thiserror::Error)]
pub(crate) enum FolderError {
    #[error("cannot {action} {}: {cause}", Quoted(.path))]
    Io { action: &'static str, path: Vec<u8>, cause: io::Error },
    #[error("{} keeps changing while it is read", Quoted(.0))]
    Unstable(Vec<u8>),
    #[error("{}: {}", Quoted(.0), .1)]
    IgnoreFile(Vec<u8>, String),
    #[error(
        "the folder is empty, and committing it would delete everything; \
         use --force if that is meant"
    )]
    Emptied,
    #[error(transparent)]
    Tree(#[from] TreeError),
}

/// The path of a walk's current entry, and how far the walk has come.
#[derive(Default)]
struct Position {
    path: Vec<u8>,
    depth: usize,
    entries: u64,
    path_bytes: u64,
}

impl Position {
    /// Returns what [`Self::leave`] needs.
    fn enter(&mut self, name: &[u8]) -> Result<usize, TreeError> {
        let length = self.path.len();
        self.path.extend((length > 0).then_some(b'/'));
        self.path.extend(name);
        (self.depth, self.entries) = (self.depth + 1, self.entries + 1);
        self.path_bytes += self.path.len() as u64;
        match self {
            Self { path_bytes, .. } if *path_bytes > MAX_PATH_BYTES => {
                Err(TreeError::Limit("2 GiB for all the paths of a folder"))
            }
            Self { depth, .. } if *depth > crate::directory::MAX_DEPTH => {
                Err(TreeError::Limit("128 names in a path"))
            }
            Self { entries, .. } if *entries > MAX_ENTRIES => {
                Err(TreeError::Limit("16 million entries in a folder"))
            }
            _ => Ok(length),
        }
    }

    fn leave(&mut self, length: usize) {
        self.path.truncate(length);
        self.depth -= 1;
    }

    /// For `map_err`.
    fn failed<E: Into<io::Error>>(
        &self,
        action: &'static str,
    ) -> impl FnOnce(E) -> FolderError + '_ {
        failed(action, &self.path)
    }
}

fn failed<'a, E: Into<io::Error>>(
    action: &'static str,
    path: &'a [u8],
) -> impl FnOnce(E) -> FolderError + 'a {
    move |cause| FolderError::Io {
        action,
        path: if path.is_empty() { b".".into() } else { path.into() },
        cause: cause.into(),
    }
}
