//! Checks heads and proofs against a feed's key.

use std::ops::Range;
use std::sync::Arc;

use super::node_list::NodeList;
use super::path::height;
use super::{Fork, HashKind, Head, MAX_LENGTH, NodeIndex, NodeProof, Path, Slice, TreeNode};
use crate::keys::Key;

/// What is known of a feed before a proof is checked.
#[derive(Clone, Debug)]
pub(crate) struct Verifier {
    pub key: Key,
    /// `None` until a head has verified: each hash is then tried.
    pub kind: Option<HashKind>,
    /// A verified head. Proofs that lead to it need no signature check.
    pub trusted: Option<Arc<Head>>,
}

/// What a valid proof establishes.
#[derive(Clone, Debug)]
pub(crate) struct ProvenNodes {
    pub kind: HashKind,
    pub head: Head,
    /// Every node that was supplied or computed, the head's roots included, in index order.
    pub nodes: Vec<(NodeIndex, TreeNode)>,
}

/// Why a head or a proof is not valid.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum ProofError {
    #[error("the head's length, roots and sizes do not fit together")]
    Head,
    #[error("the proof has {found} layers where {expected} are needed")]
    Layers { expected: u32, found: usize },
    #[error("the proof's layer {0} has a right node too many or too few")]
    Layer(u32),
    #[error("the proof covers nothing, or reaches past its head's length of {0}")]
    Range(u64),
    #[error("the hashes do not match the signature for length {0}")]
    Signature(u64),
    #[error("the proof is for {unit} {found:?}, but {asked:?} was asked for")]
    Position { unit: &'static str, asked: Range<u64>, found: Range<u64> },
    #[error("the proof does not extend the head of length {0}")]
    Consistency(u64),
    #[error("the answer is of another kind than the question")]
    Kind,
    #[error("a time mark is not signed by the writer, or is not the one that was asked for")]
    Mark,
    #[error("the two proofs do not contradict each other")]
    NoConflict,
    #[error("the evidence does not hold: {0}")]
    Evidence(String),
}

impl Verifier {
    pub fn new(key: Key) -> Self {
        Self { key, kind: None, trusted: None }
    }

    pub fn head(&self, head: &Head) -> Result<ProvenNodes, ProofError> {
        if !head.is_well_formed() {
            return Err(ProofError::Head);
        }
        self.signed(|kind| {
            Ok(ProvenNodes { kind, head: head.clone(), nodes: head.indexed_roots().collect() })
        })
    }

    /// Proves the slice's blocks, its position, and the size of every node.
    ///
    /// Each supplied node is hashed with a computed one, whose size comes from the blocks, so
    /// the sum in their parent settles both.
    pub fn slice(&self, slice: &Slice) -> Result<ProvenNodes, ProofError> {
        self.signed(|kind| {
            climb(kind, &slice.path, 0, slice.blocks.iter().map(|block| kind.leaf(block)).collect())
        })
    }

    /// Proves hashes. The sizes are proven only if the caller knows that of `proof.node`.
    pub fn node(&self, proof: &NodeProof) -> Result<ProvenNodes, ProofError> {
        self.signed(|kind| climb(kind, &proof.path, proof.depth, vec![proof.node]))
    }

    pub fn fork(&self, Fork([first, second]): &Fork) -> Result<(), ProofError> {
        let kind = Some(self.node(first)?.kind);
        Self { kind, ..Self::new(self.key) }.node(second)?;
        if first.index() == second.index() && first.node.hash != second.node.hash {
            Ok(())
        } else {
            Err(ProofError::NoConflict)
        }
    }

    fn signed(
        &self,
        build: impl Fn(HashKind) -> Result<ProvenNodes, ProofError>,
    ) -> Result<ProvenNodes, ProofError> {
        let mut length = 0;
        for kind in HashKind::ALL {
            if self.kind.is_some_and(|known| known != kind) {
                continue;
            }
            let proven = build(kind)?;
            let head = &proven.head;
            if self.trusted.as_deref() == Some(head) || head.is_signed_by(&self.key, kind) {
                return Ok(proven);
            }
            length = head.length;
        }
        Err(ProofError::Signature(length))
    }
}

impl ProvenNodes {
    pub fn node(&self, index: NodeIndex) -> Option<TreeNode> {
        let found = self.nodes.binary_search_by_key(&index, |&(index, _)| index);
        found.ok().map(|at| self.nodes[at].1)
    }

    /// A proof of one of the proven nodes.
    pub fn prove(&self, index: NodeIndex) -> Option<NodeProof> {
        let node = |index| self.node(index).ok_or(());
        NodeProof::build(index, self.head.length, self.head.signature, node).ok()
    }
}

/// Hashes `row`, whose nodes are at `depth`, up to the head that `path` leads to.
fn climb(
    kind: HashKind,
    path: &Path,
    depth: u32,
    mut row: Vec<TreeNode>,
) -> Result<ProvenNodes, ProofError> {
    let length = path.length;
    if !(1..=MAX_LENGTH).contains(&length) {
        return Err(ProofError::Head);
    }
    let top = height(length);
    let expected = top.checked_sub(depth).ok_or(ProofError::Range(length))?;
    if path.layers.len() != expected as usize {
        return Err(ProofError::Layers { expected, found: path.layers.len() });
    }
    let mut start = path.start();
    if row.is_empty() || start + row.len() as u64 > length >> depth {
        return Err(ProofError::Range(length));
    }

    let mut nodes =
        NodeList::above(if depth == 0 { start..start + row.len() as u64 } else { 0..0 });
    let mut roots = Vec::new();
    for (depth, layer) in (depth..).zip(&path.layers) {
        if let Some(left) = layer.left {
            row.insert(0, left);
            start -= 1;
        }
        let end = start + row.len() as u64;
        if layer.right.is_some() != (end % 2 == 1 && end < length >> depth) {
            return Err(ProofError::Layer(depth));
        }
        row.extend(layer.right);
        for (offset, node) in (start..).zip(&row) {
            nodes.put(NodeIndex::new(depth, offset), *node);
        }
        // A node that is left without a partner is a root.
        let (pairs, single) = row.as_chunks();
        roots.extend_from_slice(single);
        row = pairs.iter().map(|[left, right]| kind.parent(left, right)).collect();
        start /= 2;
    }
    // One node remains if the feed is a single full tree.
    row.iter().for_each(|&node| nodes.put(NodeIndex::new(top, 0), node));
    roots.extend(row);
    roots.reverse();

    let reached = roots.len();
    roots.extend(&path.roots);
    let head = Head { length, roots, signature: path.signature };
    if !head.is_well_formed() {
        return Err(ProofError::Head);
    }
    head.indexed_roots().skip(reached).for_each(|(index, root)| nodes.put(index, root));
    Ok(ProvenNodes { kind, head, nodes: nodes.in_order() })
}
