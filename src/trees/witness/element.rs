//! The nodes of a tree, and what leads from one to another.

use bytes::Bytes;

use super::TreeError;

/// An element's hash. Shorter hashes are padded with zeros.
pub(crate) type Hash = [u8; 32];

/// An element takes far more room in memory than in a proof, so each counts as at least this
/// many bytes against a proof's size limit.
pub(super) const ELEMENT_WEIGHT: usize = 128;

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

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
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
        // Room for most, since a commit encodes very many.
        let mut bytes = Vec::with_capacity(128);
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

impl From<Hash> for Pointer {
    fn from(hash: Hash) -> Self {
        Self { hash, at: Location::default() }
    }
}
