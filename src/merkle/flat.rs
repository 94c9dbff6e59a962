//! Positions in a flat tree: the nodes of a binary tree, numbered in order.
//!
//! ```text
//!        3
//!    1       5
//!  0   2   4   6   8      block i is leaf 2i; the roots of these five blocks are 3 and 8
//! ```

use std::fmt;
use std::ops::Range;

/// The position of a node, which is also its record number in the tree file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct NodeIndex(pub u64);

impl NodeIndex {
    /// Node number `offset`, counted from the left, of those `depth` levels above the leaves.
    pub fn new(depth: u32, offset: u64) -> Self {
        Self((offset << (depth + 1)) | ((1 << depth) - 1))
    }

    pub fn leaf(block: u64) -> Self {
        Self(block * 2)
    }

    /// The roots of a feed of `length` blocks, from the left: one for each set bit.
    pub fn roots(length: u64) -> impl DoubleEndedIterator<Item = Self> {
        (0..u64::BITS - length.leading_zeros())
            .rev()
            .filter(move |depth| (length >> depth) & 1 == 1)
            .map(move |depth| Self::new(depth, (length >> depth) - 1))
    }

    /// The last root of a feed of `length` blocks, which must not be 0.
    pub fn last_root(length: u64) -> Self {
        let depth = length.trailing_zeros();
        Self::new(depth, (length >> depth) - 1)
    }

    /// The fewest nodes whose blocks are exactly `blocks`, from the left.
    pub fn cover(blocks: Range<u64>) -> impl Iterator<Item = Self> {
        let mut start = blocks.start;
        std::iter::from_fn(move || {
            let fitting = blocks.end.checked_sub(start)?.checked_ilog2()?;
            let depth = fitting.min(start.trailing_zeros());
            let node = Self::new(depth, start >> depth);
            start = node.blocks().end;
            Some(node)
        })
    }

    pub fn depth(self) -> u32 {
        self.0.trailing_ones()
    }

    pub fn offset(self) -> u64 {
        self.0 >> (self.depth() + 1)
    }

    pub fn parent(self) -> Self {
        Self::new(self.depth() + 1, self.offset() / 2)
    }

    pub fn sibling(self) -> Self {
        Self::new(self.depth(), self.offset() ^ 1)
    }

    pub fn children(self) -> Option<[Self; 2]> {
        let reach = 1 << self.depth().checked_sub(1)?;
        Some([Self(self.0 - reach), Self(self.0 + reach)])
    }

    /// The blocks below this node.
    pub fn blocks(self) -> Range<u64> {
        self.offset() << self.depth()..(self.offset() + 1) << self.depth()
    }

    /// The indices of this node and of all nodes below it.
    pub fn subtree(self) -> Range<u64> {
        let blocks = self.blocks();
        blocks.start * 2..blocks.end * 2 - 1
    }

    /// This index alone, as a run.
    pub fn run(self) -> Range<u64> {
        self.0..self.0 + 1
    }
}

impl fmt::Display for NodeIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
