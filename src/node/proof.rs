//! Writes and checks proof files.

use std::fmt;
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::ops::Range;

use serde::Serialize;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::{Error, ErrorKind, Feed, Interval, Result, Span};
use crate::feed::proof_file::{self, CheckError, Checker, Claim};
use crate::merkle::Key;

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
    let invalid = |error: CheckError| match error {
        CheckError::Io(error) => Error::from(error).context("cannot read the proof"),
        error => Error::from(error).context("the proof is not valid for this key"),
    };
    let mut checker = Checker::new(BufReader::new(proof), key).map_err(invalid)?;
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
        Claim::Fork(fork) => Proven::Fork {
            lengths: fork.0.each_ref().map(|side| side.path.length),
            blocks: fork.0[0].index().blocks(),
        },
    })
}

impl fmt::Display for Proven {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocks { blocks, bytes, length } => write!(
                f,
                "blocks {blocks:?} (bytes {bytes:?}) under the signed head of length {length}"
            ),
            Self::Fork { lengths: [first, second], blocks } => {
                write!(
                    f,
                    "a fork: the signed heads of lengths {first} and {second} disagree within blocks {blocks:?}"
                )
            }
        }
    }
}
