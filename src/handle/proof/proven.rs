//! What a proof file proves, or why it does not.

use std::fmt;
use std::ops::Range;

use serde::Serialize;

use crate::error::{Error, ErrorKind};
use crate::feed::proof_file::CheckError;
use crate::trees::directory::EntryKind;
use crate::trees::versions::Commit;

/// What a proof file proves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "proves", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Proven {
    /// The content is these blocks of the feed.
    #[non_exhaustive]
    Blocks {
        /// The indices of the blocks.
        blocks: Range<u64>,
        /// Where they lie in the feed's bytes.
        bytes: Range<u64>,
        /// The length of the longest signed head in the proof.
        length: u64,
    },
    /// The writer signed two histories. There is no content.
    #[non_exhaustive]
    Fork {
        /// The lengths of the two signed heads.
        lengths: [u64; 2],
        /// Blocks on which the two heads disagree, in at least one.
        blocks: Range<u64>,
    },
    /// Values or absences in a map. For one key the content is its value. For several it is JSON
    /// Lines of keys and values, with null for an absence.
    #[non_exhaustive]
    Values {
        /// The version of the map.
        #[serde(flatten)]
        commit: Commit,
        /// The keys that have a value, quoted for display.
        present: Vec<String>,
        /// The keys that have none, quoted for display.
        absent: Vec<String>,
    },
    /// Keys of a map in order, with none left out between them. The content is a line for each.
    #[non_exhaustive]
    Keys {
        /// The version of the map.
        #[serde(flatten)]
        commit: Commit,
        /// What the keys start with, quoted for display.
        prefix: String,
        /// The number of keys.
        count: u64,
        /// Whether these are all the keys with that prefix.
        complete: bool,
    },
    /// What stands at a path of a folder. The content is a file's bytes or a symlink's target.
    #[non_exhaustive]
    Path {
        /// The version of the folder.
        #[serde(flatten)]
        commit: Commit,
        /// The path, quoted for display.
        path: String,
        /// What is there, if anything.
        kind: Option<EntryKind>,
    },
    /// A page of a directory. The content is a line for each name.
    #[non_exhaustive]
    Listing {
        /// The version of the folder.
        #[serde(flatten)]
        commit: Commit,
        /// The directory, quoted for display.
        path: String,
        /// The positions of the names.
        positions: Range<u64>,
        /// The number of entries in the directory, or `None` if there is no such directory.
        length: Option<u64>,
    },
    /// The operations that lead to a version of a folder from the one before. The content is a
    /// line for each: `put PATH` or `del PATH`.
    #[non_exhaustive]
    Change {
        /// The later version.
        #[serde(flatten)]
        commit: Commit,
        /// The number of operations.
        operations: u64,
    },
}

pub(super) fn invalid(error: CheckError) -> Error {
    match error {
        CheckError::Io(error) => Error::from(error).context("cannot read the proof"),
        error => rejected(error),
    }
}

/// For a read key that is missing or wrong, which says nothing against the proof.
pub(super) fn unreadable(error: Error) -> Error {
    error.context("cannot read the feed in this proof")
}

pub(super) fn rejected(reason: impl fmt::Display) -> Error {
    Error::new(
        ErrorKind::Verification,
        format_args!("the proof is not valid for this key: {reason}"),
    )
}

impl fmt::Display for Proven {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocks { blocks, bytes, length } => write!(
                f,
                "blocks {blocks:?} (bytes {bytes:?}) under the signed head of length {length}"
            ),
            Self::Values { commit, present, absent } => {
                let facts = present
                    .iter()
                    .map(|key| format!("the value of {key}"))
                    .chain(absent.iter().map(|key| format!("the absence of {key}")));
                write!(f, "{} in version {}", facts.collect::<Vec<_>>().join(", "), commit.version)
            }
            Self::Keys { commit, prefix, count, complete } => {
                write!(
                    f,
                    "{} {count} keys that start with {prefix} in version {}",
                    if *complete { "all" } else { "a page of" },
                    commit.version
                )
            }
            Self::Path { commit, path, kind: Some(kind) } => {
                write!(f, "the {kind} {path} in version {}", commit.version)
            }
            Self::Path { commit, path, kind: None } => {
                write!(f, "the absence of {path} in version {}", commit.version)
            }
            Self::Listing { commit, path, positions, length: Some(length) } => {
                write!(
                    f,
                    "names {positions:?} of the {length} in the directory {path} in version {}",
                    commit.version
                )
            }
            Self::Listing { commit, path, .. } => {
                write!(f, "that {path} is no directory in version {}", commit.version)
            }
            Self::Change { commit, operations } => {
                write!(
                    f,
                    "that {operations} operations lead from version {} to version {}",
                    commit.version.saturating_sub(1),
                    commit.version
                )
            }
            Self::Fork { lengths: [first, second], blocks } => {
                write!(
                    f,
                    "a fork: the signed heads of lengths {first} and {second} disagree \
                     within blocks {blocks:?}"
                )
            }
        }
    }
}
