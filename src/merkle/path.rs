//! The shape of proofs, and how they are put together from a tree.

use std::ops::Range;

use super::{Blocks, Head, NodeIndex, TreeNode};
use crate::keys::Signature;

/// The way from a row of neighbouring nodes up to a signed head.
///
/// The feed is treated as the left part of one full tree. Roots to the left of the row are then
/// ordinary left nodes, so the left nodes spell the row's position in binary, and their sizes
/// add up to its byte offset.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    pub length: u64,
    pub signature: Signature,
    pub layers: Vec<Layer>,
    /// The roots that lie wholly to the right of the row's last root.
    pub roots: Vec<TreeNode>,
}

/// The neighbours that a row needs before it is hashed in pairs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Layer {
    pub left: Option<TreeNode>,
    pub right: Option<TreeNode>,
}

/// Neighbouring blocks with their range proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Slice {
    pub path: Path,
    pub blocks: Blocks,
}

/// Proves the hash of one node, but not its size.
///
/// For the last root of a shorter feed this is a consistency proof.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct NodeProof {
    pub depth: u32,
    pub node: TreeNode,
    pub path: Path,
}

/// Evidence that a writer signed two different hashes for one node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fork(pub [NodeProof; 2]);

impl Path {
    /// Builds the path above the nodes at `depth` whose offsets are `row`. The row must be
    /// non-empty and lie within `length` blocks.
    pub fn build<E>(
        depth: u32,
        row: Range<u64>,
        length: u64,
        signature: Signature,
        mut node: impl FnMut(NodeIndex) -> Result<TreeNode, E>,
    ) -> Result<Self, E> {
        let end_block = row.end << depth;
        let Range { mut start, mut end } = row;
        let mut layers = Vec::new();
        for depth in depth..height(length) {
            let mut layer = Layer::default();
            if start % 2 == 1 {
                layer.left = Some(node(NodeIndex::new(depth, start - 1))?);
            }
            if end % 2 == 1 && end < length >> depth {
                layer.right = Some(node(NodeIndex::new(depth, end))?);
                end += 1;
            }
            layers.push(layer);
            (start, end) = (start / 2, end / 2);
        }
        let roots = NodeIndex::roots(length).filter(|root| root.blocks().start >= end_block);
        Ok(Self { length, signature, layers, roots: roots.map(node).collect::<Result<_, E>>()? })
    }

    /// The offset of the row's first node among the nodes of its depth. Not verified.
    pub fn start(&self) -> u64 {
        self.layers
            .iter()
            .rev()
            .fold(0, |start, layer| start << 1 | u64::from(layer.left.is_some()))
    }

    /// The bytes before the row. Not verified.
    pub fn byte_offset(&self) -> u64 {
        super::head::total_size(self.layers.iter().filter_map(|layer| layer.left.as_ref()))
    }
}

impl Slice {
    /// Proves the `blocks` that lead from the head `before` to `head`. Their left nodes are the
    /// roots of the former, and they have no right ones.
    pub fn last(blocks: Blocks, before: Option<&Head>, head: &Head) -> Option<Self> {
        let root = |index| {
            let mut roots = before.into_iter().flat_map(Head::indexed_roots);
            roots.find(|&(found, _)| found == index).map(|(_, node)| node).ok_or(())
        };
        let row = head.length - blocks.count()..head.length;
        Some(Self { path: Path::build(0, row, head.length, head.signature, root).ok()?, blocks })
    }

    /// The blocks that the slice claims to hold.
    pub fn range(&self) -> Range<u64> {
        let start = self.path.start();
        start..start.saturating_add(self.blocks.count())
    }

    /// The bytes that the slice claims to hold.
    pub fn byte_range(&self) -> Range<u64> {
        let start = self.path.byte_offset();
        start..start.saturating_add(self.blocks.data().len() as u64)
    }
}

impl NodeProof {
    pub fn build<E>(
        index: NodeIndex,
        length: u64,
        signature: Signature,
        mut node: impl FnMut(NodeIndex) -> Result<TreeNode, E>,
    ) -> Result<Self, E> {
        let (depth, offset) = (index.depth(), index.offset());
        let path = Path::build(depth, offset..offset + 1, length, signature, &mut node)?;
        Ok(Self { depth, node: node(index)?, path })
    }

    /// The node's position. Only call this on a proof that has been verified.
    pub fn index(&self) -> NodeIndex {
        NodeIndex::new(self.depth, self.path.start())
    }
}

/// The depth of the smallest full tree that holds `length` blocks.
pub(super) fn height(length: u64) -> u32 {
    u64::BITS - length.saturating_sub(1).leading_zeros()
}
