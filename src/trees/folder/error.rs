//! Why a commit or a checkout failed.

use std::io;

use crate::error::{Error, ErrorKind};
use crate::text::Quoted;
use crate::trees::witness::TreeError;

impl From<FolderError> for Error {
    fn from(error: FolderError) -> Self {
        let kind = match error {
            FolderError::Tree(error) => return error.into(),
            FolderError::Io { .. } | FolderError::Unstable(_) => ErrorKind::Io,
            FolderError::IgnoreFile(..) => ErrorKind::InvalidData,
            FolderError::Emptied => ErrorKind::Refused,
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
    #[error(
        "the folder is empty, and committing it would delete everything; \
         use --force with `folder commit` if that is meant"
    )]
    Emptied,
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
