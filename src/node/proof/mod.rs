//! Writes and checks proof files.

mod answer;

use std::fmt;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use serde::Serialize;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::Feed;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::proof_file::{self, CheckError, Checker, Claim};
use crate::keys::Key;
use crate::names::{Interval, Span};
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

impl Feed {
    /// Writes `blocks` with their proofs and signed head, for [`check_proof`]. Missing blocks
    /// are fetched.
    pub async fn prove(
        &self,
        blocks: impl Into<Interval>,
        mut output: impl AsyncWrite + Unpin,
    ) -> Result<()> {
        let mut reader = self.read(Span::Blocks(blocks.into())).await?;
        let (Span::Blocks(blocks) | Span::Bytes(blocks)) = reader.remaining();
        let write = async {
            let blocks = Some(blocks.up_to(u64::MAX)).filter(|blocks| !blocks.is_empty());
            let blocks = blocks
                .ok_or_else(|| Error::new(ErrorKind::OutOfRange, "the range holds no block"))?;
            output.write_all(&proof_file::write_claim(blocks)).await?;
            while let Some((slice, _)) = reader.next_slice().await? {
                for part in proof_file::write_slice(&slice) {
                    output.write_all(&part).await?;
                }
            }
            Ok(output.flush().await?)
        };
        write.await.map_err(self.failed("prove"))
    }
}

/// Checks a proof file against a feed's `key`, offline, and writes what it proves to `content`.
///
/// The proof is read twice, so that nothing is written unless all of it verifies. This blocks.
pub fn check_proof(mut proof: impl Read + Seek, key: Key, content: impl Write) -> Result<Proven> {
    let start = proof.stream_position()?;
    check(&mut proof, key, std::io::sink())?;
    proof.seek(SeekFrom::Start(start))?;
    check(&mut proof, key, content)
}

fn check(proof: impl Read, key: Key, mut content: impl Write) -> Result<Proven> {
    let mut checker = Checker::new(BufReader::new(proof), key).map_err(invalid)?;
    if let Claim::Evidence(claim) = checker.claim {
        return answer::check(checker, claim, content);
    }
    let (mut bytes, mut length) = (None, 0);
    while let Some(slice) = checker.next_slice().map_err(invalid)? {
        bytes.get_or_insert(slice.byte_range()).end = slice.byte_range().end;
        length = slice.path.length.max(length);
        content.write_all(slice.blocks.data())?;
    }
    content.flush()?;
    Ok(match checker.claim {
        Claim::Blocks(blocks) => {
            Proven::Blocks { blocks, bytes: bytes.unwrap_or_default(), length }
        }
        Claim::Evidence(_) => unreachable!("evidence was checked above"),
        Claim::Fork(fork) => Proven::Fork {
            lengths: fork.0.each_ref().map(|side| side.path.length),
            blocks: fork.0[0].index().blocks(),
        },
    })
}

fn invalid(error: CheckError) -> Error {
    match error {
        CheckError::Io(error) => Error::from(error).context("cannot read the proof"),
        error => rejected(error),
    }
}

fn rejected(reason: impl fmt::Display) -> Error {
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
