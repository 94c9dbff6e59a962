//! Why a commit or a checkout failed.

use std::io;

use crate::error::{Error, ErrorKind};
use crate::feed::Meter;
use crate::text::Quoted;
use crate::trees::witness::TreeError;

impl From<FolderError> for Error {
    fn from(error: FolderError) -> Self {
        let kind = match error {
            FolderError::Tree(error) => return error.into(),
            FolderError::Io { ref cause, .. } => return Self::caused_by(cause, &error),
            FolderError::Unstable(_) | FolderError::Restless => ErrorKind::Io,
            FolderError::TooDeep(_) => ErrorKind::TooLarge,
            FolderError::IgnoreFile(..) => ErrorKind::InvalidData,
            FolderError::Emptied(_) | FolderError::Unmounted(_) | FolderError::InHome(_) => {
                ErrorKind::Refused
            }
        };
        Self::new(kind, error)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum FolderError {
    #[error("cannot {action} {}: {cause}", Quoted(.path))]
    Io { action: &'static str, path: Vec<u8>, cause: io::Error },
    #[error("{} keeps changing while it is read", Quoted(.0))]
    Unstable(Vec<u8>),
    #[error("{}: {}", Quoted(.0), .1)]
    IgnoreFile(Vec<u8>, String),
    #[error("things keep moving in the directory while it is read; try again")]
    Restless,
    #[error("{} is over the limit of 128 names in a path", Quoted(.0))]
    TooDeep(Vec<u8>),
    #[error(
        "{} is empty or has only dotfiles left, and committing that would delete everything in it; \
         use --force with `folder commit` if that is meant",
        shown(.0)
    )]
    Emptied(Vec<u8>),
    #[error(
        "the drive that was mounted at {} is gone, and committing that would delete its files; \
         mount it, or use --force with `folder commit` if that is meant",
        shown(.0)
    )]
    Unmounted(Vec<u8>),
    #[error("{} belongs to the home, which holds secret keys; use another directory", Quoted(.0))]
    InHome(Vec<u8>),
    #[error(transparent)]
    Tree(#[from] TreeError),
}

pub(super) fn failed<'a, E: Into<io::Error>>(
    action: &'static str,
    path: &'a [u8],
) -> impl FnOnce(E) -> FolderError + 'a {
    move |cause| FolderError::Io {
        action,
        path: if path.is_empty() { b".".into() } else { path.into() },
        cause: cause.into(),
    }
}

/// Counts bytes for a progress bar, and fails if the work has been cancelled.
pub(super) fn advance(meter: &Meter, bytes: u64) -> Result<(), FolderError> {
    Ok(meter.advance(bytes).map_err(|error| TreeError::from(Error::from(error)))?)
}

impl FolderError {
    /// Whether it is about one of the user's paths, so that work on the others can go on.
    pub(super) fn is_local(&self) -> bool {
        !matches!(self, Self::Tree(_))
    }

    pub(super) fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. } if matches!(cause.kind(), StorageFull | QuotaExceeded))
    }
}

fn shown(path: &[u8]) -> String {
    if path.is_empty() { "the directory".into() } else { Quoted(path).to_string() }
}
