//! Proof files: a claim and its evidence, which anyone with the feed's key can check offline.
//!
//! A file is read one record at a time, so its size is not limited by memory. Records must be
//! encoded exactly as they are written here, so that no byte can change unnoticed.

use std::io::{self, Read};
use std::ops::Range;

use bytes::Bytes;
use prost::Message;

use crate::error::{Error, ErrorKind};
use crate::keys::Key;
use crate::merkle::{
    Fork, MAX_BLOCK_SIZE, Malformed, NodeIndex, ProofError, ProvenNodes, Slice, Verifier,
};
use crate::proto;
use crate::proto::claim::Kind;

const MAGIC: &[u8; 15] = b"feedmesh proof\n";
const VERSION: u8 = 1;
const MAX_RECORD: usize = 128 << 10;
pub(super) const MAX_FORK_FILE: usize = 16 << 10;

/// What a proof file proves.
#[derive(Clone, Debug)]
pub(crate) enum Claim {
    Blocks(Range<u64>),
    Fork(Box<Fork>),
    /// The layers above check the rest of the file.
    Evidence(proto::Evidence),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CheckError {
    #[error("it is not a feedmesh proof file")]
    NotAProof,
    #[error("it has format version {0}, which needs a newer feedmesh")]
    Version(u8),
    #[error("it ends too early")]
    Truncated,
    #[error("its parts are from two histories of the feed")]
    Inconsistent,
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Invalid(#[from] ProofError),
    #[error(transparent)]
    Io(io::Error),
}

/// Checks a proof file as it reads it.
pub(crate) struct Checker<R> {
    input: R,
    verifier: Verifier,
    pub claim: Claim,
    /// Whether the file says that its blocks are encrypted. No signature covers that.
    pub is_encrypted: bool,
    /// The blocks that are claimed and not yet proven.
    remaining: Range<u64>,
    previous: Option<ProvenNodes>,
}

/// The start of a file that proves `blocks`. Their slices follow in order.
pub(crate) fn write_claim(blocks: Range<u64>, encrypted: bool) -> Vec<u8> {
    start(proto::Claim { kind: Some(Kind::Blocks(blocks.into())), encrypted })
}

pub(crate) fn write_evidence(evidence: proto::Evidence) -> Vec<u8> {
    start(proto::Claim { kind: Some(Kind::Evidence(evidence)), encrypted: false })
}

pub(crate) fn write_slice(slice: &Slice) -> [Bytes; 2] {
    [proto::frame(&proto::Slice::from(slice)), slice.blocks.data().clone()]
}

pub(crate) fn write_fork(fork: &Fork) -> Vec<u8> {
    start(proto::Claim { kind: Some(Kind::Fork(fork.into())), encrypted: false })
}

pub(super) fn read_fork(bytes: &[u8], key: Key) -> Option<Fork> {
    match Checker::new(bytes, key).ok()?.claim {
        Claim::Fork(fork) => Some(*fork),
        Claim::Blocks(_) | Claim::Evidence(_) => None,
    }
}

impl<R: Read> Checker<R> {
    /// Reads the claim. It is proven once [`Self::next_slice`] has returned `None`.
    pub fn new(mut input: R, key: Key) -> Result<Self, CheckError> {
        let header = read_up_to(&mut input, MAGIC.len() + 1)?;
        match header.strip_prefix(MAGIC) {
            Some([VERSION]) => {}
            Some(&[version]) => return Err(CheckError::Version(version)),
            _ => return Err(CheckError::NotAProof),
        }
        let verifier = Verifier::new(key);
        let proto::Claim { kind, encrypted: is_encrypted } = read_record(&mut input)?;
        let (claim, remaining) = match kind {
            Some(Kind::Blocks(range)) if range.start < range.end => {
                (Claim::Blocks(range.into()), range.into())
            }
            Some(Kind::Fork(fork)) if !is_encrypted => {
                let fork = fork.try_into()?;
                verifier.fork(&fork)?;
                (Claim::Fork(Box::new(fork)), 0..0)
            }
            Some(Kind::Evidence(evidence)) if !is_encrypted => (Claim::Evidence(evidence), 0..0),
            _ => return Err(Malformed("claim").into()),
        };
        Ok(Self { input, verifier, claim, is_encrypted, remaining, previous: None })
    }

    /// The next of the claimed blocks, verified.
    pub fn next_slice(&mut self) -> Result<Option<Slice>, CheckError> {
        if self.remaining.is_empty() {
            return if read_up_to(&mut self.input, 1)?.is_empty() {
                Ok(None)
            } else {
                Err(Malformed("end: more follows the proof").into())
            };
        }
        let (slice, proven) = self.read_slice()?;
        let found = slice.range();
        if found.start != self.remaining.start || found.end > self.remaining.end {
            return Err(ProofError::Position {
                unit: "blocks",
                asked: self.remaining.clone(),
                found,
            }
            .into());
        }
        if let Some(previous) = &self.previous
            && NodeIndex::roots(found.start).any(|root| previous.node(root) != proven.node(root))
        {
            return Err(CheckError::Inconsistent);
        }
        self.remaining.start = found.end;
        self.previous = Some(proven);
        Ok(Some(slice))
    }

    /// Reads and verifies a slice, wherever in the feed it lies.
    pub fn read_slice(&mut self) -> Result<(Slice, ProvenNodes), CheckError> {
        let message: proto::Slice = read_record(&mut self.input)?;
        let data = read_exactly(&mut self.input, message.data_length()?)?;
        let slice = message.with_data(data.into())?;
        let proven = self.verifier.slice(&slice)?;
        self.verifier.kind = Some(proven.kind);
        self.verifier.trusted = Some(proven.head.clone().into());
        Ok((slice, proven))
    }

    /// Reads bytes behind their length.
    pub fn read_section(&mut self, limit: usize) -> Result<Bytes, CheckError> {
        read_frame(&mut self.input, limit).map(Into::into)
    }

    pub fn into_input(self) -> R {
        self.input
    }
}

fn start(claim: proto::Claim) -> Vec<u8> {
    [MAGIC, &[VERSION][..], &proto::frame(&claim)].concat()
}

fn read_frame(input: &mut impl Read, limit: usize) -> Result<Vec<u8>, CheckError> {
    match proto::frame_length(&read_exactly(input, 4)?) {
        length if length > limit => Err(Malformed("record: over its size limit").into()),
        length => read_exactly(input, length),
    }
}

fn read_record<M: Message + Default>(input: &mut impl Read) -> Result<M, CheckError> {
    let bytes = read_frame(input, MAX_RECORD)?;
    let message = M::decode(&bytes[..]).ok().filter(|message| message.encode_to_vec() == bytes);
    Ok(message.ok_or(Malformed("record"))?)
}

fn read_exactly(input: &mut impl Read, length: usize) -> Result<Vec<u8>, CheckError> {
    Some(read_up_to(input, length)?)
        .filter(|bytes| bytes.len() == length)
        .ok_or(CheckError::Truncated)
}

fn read_up_to(input: &mut impl Read, length: usize) -> Result<Vec<u8>, CheckError> {
    let mut bytes = Vec::with_capacity(length.min(MAX_BLOCK_SIZE));
    input.take(length as u64).read_to_end(&mut bytes).map_err(CheckError::Io)?;
    Ok(bytes)
}

impl From<CheckError> for Error {
    fn from(error: CheckError) -> Self {
        let kind = match &error {
            CheckError::Io(_) => ErrorKind::Io,
            _ => ErrorKind::Verification,
        };
        Self::new(kind, error)
    }
}
