//! The three typed hashes of a feed: leaf, parent and tree.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::NodeIndex;
use crate::keys::blake2b;

/// The hash function of a feed's tree, fixed when the feed is created.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum HashKind {
    /// SHA-256: the faster one on processors with SHA instructions.
    #[default]
    Sha256,
    /// BLAKE2b-256: the feed's files are those that Hypercore 9 reads and writes.
    Blake2b,
}

/// A node's hash, and the number of bytes in the blocks below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TreeNode {
    pub hash: [u8; 32],
    pub size: u64,
}

const LEAF: u8 = 0;
const PARENT: u8 = 1;
const TREE: u8 = 2;

impl HashKind {
    pub(crate) const ALL: [Self; 2] = [Self::Sha256, Self::Blake2b];

    pub(crate) fn leaf(self, block: &[u8]) -> TreeNode {
        let size = block.len() as u64;
        TreeNode { hash: self.digest([&[LEAF], &size.to_be_bytes(), block]), size }
    }

    /// The hash commits to the sum of the two sizes, not to each. The sum saturates at a value
    /// that no valid head has, so sizes that overflow can never verify.
    pub(crate) fn parent(self, left: &TreeNode, right: &TreeNode) -> TreeNode {
        let size = left.size.saturating_add(right.size);
        // In one piece, since there is a parent for each block, however small that is.
        let mut input = [PARENT; 73];
        input[1..9].copy_from_slice(&size.to_be_bytes());
        input[9..41].copy_from_slice(&left.hash);
        input[41..].copy_from_slice(&right.hash);
        TreeNode { hash: self.digest([&input]), size }
    }

    /// The hash over all the roots of a feed of `length` blocks.
    pub(crate) fn tree(self, length: u64, roots: &[TreeNode]) -> [u8; 32] {
        let mut input = vec![TREE];
        for (index, root) in NodeIndex::roots(length).zip(roots) {
            input.extend(root.hash);
            input.extend(index.0.to_be_bytes());
            input.extend(root.size.to_be_bytes());
        }
        self.digest([&input])
    }

    /// Inlined, so that the parts of a fixed size are copied without a call.
    #[inline(always)]
    fn digest<const N: usize>(self, parts: [&[u8]; N]) -> [u8; 32] {
        match self {
            Self::Sha256 => {
                let mut state = Sha256::new();
                for part in parts {
                    state.update(part);
                }
                state.finalize().into()
            }
            Self::Blake2b => blake2b(&[], &parts),
        }
    }
}

impl fmt::Display for HashKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Sha256 => "sha256",
            Self::Blake2b => "blake2b",
        })
    }
}

impl FromStr for HashKind {
    type Err = crate::text::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let found = Self::ALL.into_iter().find(|kind| text.eq_ignore_ascii_case(&kind.to_string()));
        found.ok_or_else(|| Self::Err::new("hash", text, "use sha256 or blake2b"))
    }
}
