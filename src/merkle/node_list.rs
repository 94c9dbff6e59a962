//! Puts nodes into index order as they are computed.

use std::ops::Range;

use super::{NodeIndex, TreeNode};

const UNFILLED: (NodeIndex, TreeNode) = (NodeIndex(u64::MAX), TreeNode { hash: [0; 32], size: 0 });

/// Nearly all nodes above a row of blocks lie between its leaves, so each has a known place.
/// Sorting them would take a third as long as hashing small blocks does.
pub(super) struct NodeList {
    first: u64,
    between: Vec<(NodeIndex, TreeNode)>,
    outside: Vec<(NodeIndex, TreeNode)>,
}

impl NodeList {
    pub fn above(blocks: Range<u64>) -> Self {
        let between = vec![UNFILLED; 2 * (blocks.end - blocks.start) as usize];
        Self { first: NodeIndex::leaf(blocks.start).0, between, outside: Vec::new() }
    }

    pub fn put(&mut self, index: NodeIndex, node: TreeNode) {
        let place = index.0.checked_sub(self.first).and_then(|at| usize::try_from(at).ok());
        match place.and_then(|at| self.between.get_mut(at)) {
            Some(slot) => *slot = (index, node),
            None => self.outside.push((index, node)),
        }
    }

    pub fn in_order(mut self) -> Vec<(NodeIndex, TreeNode)> {
        self.outside.sort_by_key(|&(index, _)| index);
        let left = self.outside.partition_point(|(index, _)| index.0 < self.first);
        let mut nodes = Vec::with_capacity(self.between.len() + self.outside.len());
        nodes.extend(&self.outside[..left]);
        nodes.extend(self.between.iter().filter(|(index, _)| *index != UNFILLED.0));
        nodes.extend(&self.outside[left..]);
        nodes
    }
}
