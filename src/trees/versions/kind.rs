//! The kinds of feed, and the first block that tells them apart.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::ParseError;

const MAGIC: &[u8; 14] = b"\0feedmesh tree";
pub(crate) const HEADER_SIZE: usize = MAGIC.len() + 2;

/// What a feed's blocks mean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FeedKind {
    /// Plain blocks.
    #[default]
    Log,
    /// The versions of a [`Map`](crate::Map).
    Kv,
    /// The versions of a [`Folder`](crate::Folder).
    Folder,
    /// A kind or a format version that needs a newer feedmesh. It replicates all the same.
    #[serde(other)]
    Unknown,
}

/// A version of the format of maps or folders. Maps have only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    First = 1,
    /// Files are lists of pieces, and entries have permission bits.
    Second = 2,
}

impl FeedKind {
    /// The format that a new feed of this kind gets.
    pub(crate) fn newest_format(self) -> Option<Format> {
        match self {
            Self::Kv => Some(Format::First),
            Self::Folder => Some(Format::Second),
            Self::Log | Self::Unknown => None,
        }
    }

    /// Block 0 of a feed of this kind, if there is such a format of it.
    pub(crate) fn header(self, format: u8) -> Option<Vec<u8>> {
        let tag = if self == Self::Kv { b'k' } else { b'f' };
        let header = [&MAGIC[..], &[tag, format]].concat();
        (Self::with_format(&header) == (self, Some(Format::of(format)?))).then_some(header)
    }

    /// The kind of a feed that starts with `block`.
    pub(crate) fn of(block: &[u8]) -> Self {
        Self::with_format(block).0
    }

    pub(crate) fn with_format(block: &[u8]) -> (Self, Option<Format>) {
        match block.strip_prefix(MAGIC) {
            Some([b'k', 1]) => (Self::Kv, Some(Format::First)),
            Some([b'f', number @ (1 | 2)]) => (Self::Folder, Format::of(*number)),
            Some([_, _]) => (Self::Unknown, None),
            _ => (Self::Log, None),
        }
    }
}

impl Format {
    fn of(number: u8) -> Option<Self> {
        [Self::First, Self::Second].into_iter().find(|format| *format as u8 == number)
    }
}

impl fmt::Display for FeedKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Log => "log",
            Self::Kv => "kv",
            Self::Folder => "folder",
            Self::Unknown => "unknown",
        })
    }
}

impl FromStr for FeedKind {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let found = [Self::Log, Self::Kv, Self::Folder]
            .into_iter()
            .find(|kind| text.eq_ignore_ascii_case(&kind.to_string()));
        found.ok_or_else(|| ParseError::new("kind", text, "use log, kv or folder"))
    }
}
