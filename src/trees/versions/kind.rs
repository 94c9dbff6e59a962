//! The kinds of feed, and the first block that tells them apart.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::text::ParseError;

const MAGIC: &[u8; 14] = b"\0feedmesh tree";
const VERSION: u8 = 1;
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

impl FeedKind {
    /// Block 0 of a feed of this kind.
    pub(crate) fn header(self) -> Option<Vec<u8>> {
        let tag = match self {
            Self::Kv => b'k',
            Self::Folder => b'f',
            Self::Log | Self::Unknown => return None,
        };
        Some([&MAGIC[..], &[tag, VERSION]].concat())
    }

    /// The kind of a feed that starts with `block`.
    pub(crate) fn of(block: &[u8]) -> Self {
        match block.strip_prefix(MAGIC) {
            Some([b'k', VERSION]) => Self::Kv,
            Some([b'f', VERSION]) => Self::Folder,
            Some([_, _]) => Self::Unknown,
            _ => Self::Log,
        }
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
