//! Writes a proof of blocks, and checks any proof file.

use std::io::{BufReader, Read, Seek, SeekFrom, Write};

use tokio::io::{AsyncWrite, AsyncWriteExt};

use super::answer;
use super::proven::{Proven, invalid};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::proof_file::{self, Checker, Claim};
use crate::handle::Feed;
use crate::keys::Key;
use crate::names::{Interval, Span};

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
