//! A path that a commit or a checkout has left as it was.

use std::io;

use serde::{Deserialize, Serialize};

use super::error::FolderError;
use crate::text::Quoted;

/// A path that a checkout or a commit left as it was, while the rest went through.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The path within the directory, quoted for display.
    pub path: String,
    /// Why it was left.
    pub reason: String,
    /// The class of that reason.
    #[serde(default)]
    pub kind: ConflictKind,
}

/// The class of a [`Conflict`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ConflictKind {
    /// Something that a checkout did not write is in its way.
    #[default]
    InTheWay,
    /// It changes each time that a commit reads it.
    Busy,
    /// The path cannot be read or written, or its drive has gone.
    #[serde(other)]
    Failed,
}

impl Conflict {
    pub(crate) fn is_failure(&self) -> bool {
        self.kind == ConflictKind::Failed
    }

    pub(super) fn in_the_way(path: &[u8], reason: &str) -> Self {
        Self { path: Quoted(path).to_string(), reason: reason.into(), kind: ConflictKind::InTheWay }
    }

    pub(super) fn after(path: &[u8], error: &FolderError) -> Self {
        let (kind, reason) = match error {
            FolderError::Unstable(_) => {
                (ConflictKind::Busy, "it keeps changing while it is read".into())
            }
            FolderError::Restless => {
                (ConflictKind::Busy, "things keep moving in it while it is read".into())
            }
            FolderError::Io { cause, .. } if cause.kind() == io::ErrorKind::CrossesDevices => (
                ConflictKind::Failed,
                "it is on a drive that is mounted inside the directory".into(),
            ),
            FolderError::Io { action, path: failed, cause } if failed == path => {
                (ConflictKind::Failed, format!("cannot {action} it: {cause}"))
            }
            _ => (ConflictKind::Failed, error.to_string()),
        };
        Self { path: Quoted(path).to_string(), reason, kind }
    }
}
