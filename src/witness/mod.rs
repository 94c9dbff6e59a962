//! Proofs of operations on hash-linked trees. No I/O.
//!
//! An operation reaches its tree only through a [`Source`]. To prove it, run it on a
//! [`Recorder`]. To check the proof, run it again on a [`Replay`].

pub(crate) mod codec;
mod record;
mod replay;

use std::collections::HashMap;

use bytes::Bytes;

pub(crate) use record::Recorder;
pub(crate) use replay::Replay;

/// An element's hash. Shorter hashes are padded with zeros.
pub(crate) type Hash = [u8; 32];

/// An element takes far more room in memory than in a proof, so each counts as at least this
/// many bytes against a proof's size limit.
const ELEMENT_WEIGHT: usize = 128;

/// How a proof lays out what an operation read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProofForm {
    /// The part of the tree that was read, with hashes in place of the rest. The smaller form.
    #[default]
    Tree,
    /// Each element that was read, in the order of its first reading. This also proves the
    /// order of the operations.
    Stream,
}

/// Leads from an element to a child: its hash, and where it is kept.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Pointer {
    pub hash: Hash,
    /// Where the source keeps the element. No hash covers this.
    pub at: Location,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Location {
    pub block: u64,
    pub offset: u32,
}

/// Bytes that may be large, with the block that holds them once they have one of their own.
#[derive(Clone, Debug, Default)]
pub(crate) struct Blob {
    pub bytes: Bytes,
    pub block: Option<u64>,
}

/// A node of some tree format.
pub(crate) trait Element: Clone {
    /// The bytes of SHA-256 that a pointer keeps.
    const HASH_LENGTH: usize;

    /// The root of an empty tree.
    fn empty() -> Self;

    /// Without `opened`, writes the bytes that are hashed. With it, writes the form for a tree
    /// proof, which marks those children and leaves out their hashes.
    fn encode(&self, opened: Option<&[bool]>, output: &mut Vec<u8>);

    /// Reads either form. Hashed bytes must be all of `input`.
    fn decode(input: &mut Bytes, opened: Option<&mut Vec<bool>>) -> Result<Self, TreeError>;

    fn pointers(&mut self) -> Vec<&mut Pointer>;

    /// The bytes at the end of the hashed form, if they may be stored apart from the rest.
    fn blob(&mut self) -> Option<&mut Blob> {
        None
    }

    fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.encode(None, &mut bytes);
        bytes
    }

    fn from_bytes(mut bytes: Bytes) -> Result<Self, TreeError> {
        let element = Self::decode(&mut bytes, None)?;
        if bytes.is_empty() {
            Ok(element)
        } else {
            Err(TreeError::Malformed("bytes after an element"))
        }
    }

    fn hash(&self) -> Hash {
        let mut hash: Hash = <sha2::Sha256 as sha2::Digest>::digest(self.to_bytes()).into();
        hash[Self::HASH_LENGTH..].fill(0);
        hash
    }
}

/// Where a tree's elements are read from and written to.
pub(crate) trait Source<E> {
    /// Returns an element whose hash is that of `pointer`.
    fn load(&mut self, pointer: &Pointer) -> Result<E, TreeError>;
    fn save(&mut self, element: E) -> Result<Pointer, TreeError>;
}

/// A source in memory.
pub(crate) struct Memory<E>(pub HashMap<Hash, E>);

/// Why an operation on a tree, or a proof of one, failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TreeError {
    #[error("it starts from another root than `before`")]
    Before,
    #[error("the operation leads to another root than `after`")]
    After,
    #[error("the operation reads something that is blinded")]
    Blinded,
    #[error("it holds elements that the operation does not read")]
    Unread,
    #[error("the stream is too short")]
    StreamShort,
    #[error("the stream is too long")]
    StreamLong,
    #[error("the stream is out of order, or holds a wrong element")]
    StreamOrder,
    #[error("a length does not match the entries below it")]
    Length,
    #[error("entries are unsorted, repeated, or in the wrong branch")]
    Order,
    #[error("an extender is not canonical")]
    Extender,
    #[error("malformed tree: {0}")]
    Malformed(&'static str),
    #[error("over the limit of {0}")]
    Limit(&'static str),
    #[error("there is no version {asked}; the newest is {newest}")]
    NoSuchVersion { asked: u64, newest: u64 },
    #[error("it is a {0} feed, not a {1} feed")]
    Kind(String, String),
    /// The source itself failed.
    #[error("{0}")]
    Source(Box<dyn std::error::Error + Send + Sync>),
}

/// Runs a step of a recursion whose depth the data decides, on a larger stack if need be.
pub(crate) fn deeper<T>(step: impl FnOnce() -> T) -> T {
    stacker::maybe_grow(128 << 10, 4 << 20, step)
}

impl From<Hash> for Pointer {
    fn from(hash: Hash) -> Self {
        Self { hash, at: Location::default() }
    }
}

impl<E> Default for Memory<E> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<E: Element> Source<E> for Memory<E> {
    fn load(&mut self, pointer: &Pointer) -> Result<E, TreeError> {
        self.0.get(&pointer.hash).cloned().ok_or(TreeError::Blinded)
    }

    fn save(&mut self, element: E) -> Result<Pointer, TreeError> {
        let hash = element.hash();
        self.0.insert(hash, element);
        Ok(hash.into())
    }
}
