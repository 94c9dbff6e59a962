//! Works out, from the signatures down, what a feed's files really prove.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::keys::{Key, Signature};
use crate::merkle::{HashKind, Head, MAX_BLOCK_SIZE, NodeIndex, TreeNode};
use crate::runs::Runs;
use crate::storage::bitfield::Bits;
use crate::storage::{File, Folder, Mode, Name, StorageError, TreeFile};

/// Lets another thread watch and stop long work.
#[derive(Debug, Default)]
pub(crate) struct Meter {
    done: AtomicU64,
    total: AtomicU64,
    cancelled: AtomicBool,
}

/// A walk over the tree that trusts nothing but signatures and hashes. It changes no file.
pub(super) struct Audit<'a> {
    key: Key,
    kind: HashKind,
    tree: TreeFile,
    data: Option<File>,
    /// The nodes that may be read, and the blocks that are hashed.
    candidates: &'a Bits,
    /// Only subtrees that touch these blocks are entered.
    pub scope: Range<u64>,
    meter: &'a Meter,
    pub proven: Bits,
    /// The right values of stored nodes that are wrong.
    pub mends: BTreeMap<NodeIndex, TreeNode>,
}

impl Meter {
    /// Bytes done, and bytes to do in all.
    pub fn read(&self) -> (u64, u64) {
        (self.done.load(Relaxed), self.total.load(Relaxed))
    }

    pub fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub fn expect(&self, bytes: u64) {
        self.total.store(bytes, Relaxed);
    }

    pub fn advance(&self, bytes: u64) -> Result<(), StorageError> {
        self.done.fetch_add(bytes, Relaxed);
        if self.cancelled.load(Relaxed) { Err(StorageError::Cancelled) } else { Ok(()) }
    }
}

impl<'a> Audit<'a> {
    pub fn new(
        folder: &Folder,
        key: Key,
        kind: HashKind,
        candidates: &'a Bits,
        meter: &'a Meter,
    ) -> Result<Self, StorageError> {
        Ok(Self {
            key,
            kind,
            tree: TreeFile::open(folder, Mode::Read)?,
            data: folder.open_if_present(Name::Data, Mode::Read)?,
            candidates,
            scope: 0..u64::MAX,
            meter,
            proven: Bits::default(),
            mends: BTreeMap::new(),
        })
    }

    /// The roots at `length`, unverified.
    pub fn roots(&self, length: u64) -> Result<Vec<TreeNode>, StorageError> {
        NodeIndex::roots(length).map(|index| self.node(index)).collect()
    }

    /// The head that `signature` covers, if the stored roots give it, or do with one rebuilt.
    pub fn find_head(
        &self,
        length: u64,
        signature: Signature,
    ) -> Result<Option<Head>, StorageError> {
        self.meter.advance(0)?;
        let head = Head { length, roots: self.roots(length)?, signature };
        if head.is_signed_by(&self.key, self.kind) {
            return Ok(Some(head));
        }
        let data_length = self.data.as_ref().map_or(Ok(0), File::len)?;
        let mut offset = 0u64;
        for (at, (index, stored)) in head.indexed_roots().enumerate() {
            for size in [stored.size, data_length.saturating_sub(offset)] {
                let mut other = head.clone();
                other.roots[at] = self.rebuild(index, offset, size)?;
                if other != head && other.is_signed_by(&self.key, self.kind) {
                    return Ok(Some(other));
                }
            }
            offset = offset.saturating_add(stored.size);
        }
        Ok(None)
    }

    /// Proves all that can be proven below a verified head.
    pub fn walk(&mut self, head: &Head) -> Result<(), StorageError> {
        let mut offset = 0;
        for (index, root) in head.indexed_roots() {
            if self.node(index)? != root {
                self.mends.insert(index, root);
            }
            self.descend(index, root, offset)?;
            offset += root.size;
        }
        Ok(())
    }

    fn descend(
        &mut self,
        index: NodeIndex,
        node: TreeNode,
        offset: u64,
    ) -> Result<(), StorageError> {
        if self.proven.nodes.contains(index.0) {
            return Ok(());
        }
        self.proven.nodes.insert(index.run());
        let blocks = index.blocks();
        if blocks.end <= self.scope.start || blocks.start >= self.scope.end {
            return Ok(());
        }
        let Some([left, right]) = index.children() else {
            if self.candidates.blocks.contains(blocks.start) {
                self.meter.advance(node.size)?;
                if self.rebuild(index, offset, node.size)? == node {
                    self.proven.blocks.insert(blocks);
                }
            }
            return Ok(());
        };
        if let Some([left_node, right_node]) = self.children([left, right], node, offset)? {
            self.descend(left, left_node, offset)?;
            self.descend(right, right_node, offset + left_node.size)?;
        }
        Ok(())
    }

    /// The children that hash to `parent`: as stored, or with a wrong one rebuilt from below.
    fn children(
        &mut self,
        indices: [NodeIndex; 2],
        parent: TreeNode,
        offset: u64,
    ) -> Result<Option<[TreeNode; 2]>, StorageError> {
        let [left, right] = [self.node(indices[0])?, self.node(indices[1])?];
        let kind = self.kind;
        let fits = |[left, right]: &[TreeNode; 2]| kind.parent(left, right) == parent;
        if fits(&[left, right]) {
            return Ok(Some([left, right]));
        }
        let is_missing = indices.iter().any(|index| !self.candidates.nodes.contains(index.0));
        if is_missing || [left, right] == [TreeNode::ABSENT; 2] {
            return Ok(None);
        }
        let rest = |sibling: TreeNode| parent.size.saturating_sub(sibling.size);
        let new_left = self.rebuild(indices[0], offset, rest(right))?;
        let new_right = self.rebuild(indices[1], offset.saturating_add(left.size), rest(left))?;
        let found =
            [[new_left, right], [left, new_right], [new_left, new_right]].into_iter().find(fits);
        for ((index, stored), node) in
            indices.into_iter().zip([left, right]).zip(found.into_iter().flatten())
        {
            if node != stored {
                self.mends.insert(index, node);
            }
        }
        Ok(found)
    }

    /// Computes a node from its stored children, or a leaf from `size` bytes at `offset`.
    fn rebuild(&self, index: NodeIndex, offset: u64, size: u64) -> Result<TreeNode, StorageError> {
        Ok(match (index.children(), &self.data) {
            (Some([left, right]), _) => self.kind.parent(&self.node(left)?, &self.node(right)?),
            (None, Some(data)) if size <= MAX_BLOCK_SIZE as u64 => {
                self.kind.leaf(&data.read(offset, size as usize)?)
            }
            (None, _) => TreeNode::ABSENT,
        })
    }

    fn node(&self, index: NodeIndex) -> Result<TreeNode, StorageError> {
        match self.mends.get(&index) {
            Some(node) => Ok(*node),
            None if self.candidates.nodes.contains(index.0) => self.tree.node(index),
            None => Ok(TreeNode::ABSENT),
        }
    }

    /// The mends in index order, as the tree file takes them.
    pub fn mend_list(&self) -> Vec<(NodeIndex, TreeNode)> {
        self.mends.iter().map(|(index, node)| (*index, *node)).collect()
    }

    /// The candidate blocks within the scope that were not proven.
    pub fn unproven(&self, claimed: &Runs) -> Runs {
        claimed.within(self.scope.clone()).collect::<Runs>().without(&self.proven.blocks)
    }
}
