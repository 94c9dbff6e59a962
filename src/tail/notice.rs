//! What whoever ships a file should know.

use std::fmt;

use crate::error::Error;

/// Something that happened while a file was shipped. Shipping goes on after each.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ShipNotice {
    /// The file does not exist, and is waited for.
    Missing,
    /// The file was cut short. If a copy of it was found, that is read to its end first.
    Truncated {
        /// Whether there is such a copy.
        has_copy: bool,
    },
    /// The file that was being read has gone while nobody had it open.
    OutOfReach,
    /// Files that came after it were compressed before they were read.
    Compressed {
        /// How many.
        files: usize,
    },
    /// A line was over the limit for a block, and is stored as several.
    LineSplit,
    /// The last line has no end yet, and is left for the next time.
    Unended,
    /// Reading or appending has failed, and is tried again.
    Failed(Error),
}

impl ShipNotice {
    /// Whether some lines of the file may never reach the feed.
    pub fn is_possible_loss(&self) -> bool {
        matches!(self, Self::Truncated { .. } | Self::OutOfReach | Self::Compressed { .. })
    }
}

impl fmt::Display for ShipNotice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing => f.write_str("the file does not exist; waiting for it"),
            Self::Truncated { has_copy: true } => f.write_str(
                "the file was copied and truncated; \
                 lines that were written between the two may be lost",
            ),
            Self::Truncated { has_copy: false } => f.write_str(
                "the file was truncated or overwritten, and no copy of it can be read; \
                 any lines that were not shipped yet are lost",
            ),
            Self::OutOfReach => f.write_str(
                "the file that was being shipped has been compressed, deleted or moved away; \
                 any lines that were not shipped yet are lost",
            ),
            Self::Compressed { files } => write!(
                f,
                "later rotations were compressed before they were shipped, so their lines are lost; \
                 files: {files}"
            ),
            Self::LineSplit => {
                f.write_str("a line is over the limit of 16 MiB, and is split into several blocks")
            }
            Self::Unended => f.write_str("the last line has no end yet, so it is not shipped"),
            Self::Failed(error) => write!(f, "{error}; trying again"),
        }
    }
}
