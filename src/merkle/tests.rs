//! Holds the proofs against a naive recursive model.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::ops::Range;

use super::path::Layer;
use super::*;
use crate::keys::SecretKey;

pub(crate) fn secret() -> SecretKey {
    SecretKey::from_seed(&[7; 32])
}

/// Small blocks of mixed sizes, some of them empty.
pub(crate) fn random_blocks(rng: &mut fastrand::Rng, count: u64) -> Vec<Vec<u8>> {
    (0..count).map(|_| (0..rng.usize(..12)).map(|_| rng.u8(..)).collect()).collect()
}

/// Computes every node by halving, with no flat-tree arithmetic.
struct Model {
    kind: HashKind,
    blocks: Vec<Vec<u8>>,
    nodes: BTreeMap<NodeIndex, TreeNode>,
    head: Head,
    verifier: Verifier,
}

fn index_of(span: &Range<u64>) -> NodeIndex {
    NodeIndex(span.start + span.end - 1)
}

fn root_spans(length: u64) -> Vec<Range<u64>> {
    let mut spans = Vec::new();
    let mut start = 0;
    while start < length {
        let end = start + (1 << (length - start).ilog2());
        spans.push(start..end);
        start = end;
    }
    spans
}

fn halves(span: &Range<u64>) -> [Range<u64>; 2] {
    let middle = (span.start + span.end) / 2;
    [span.start..middle, middle..span.end]
}

impl Model {
    fn new(kind: HashKind, blocks: Vec<Vec<u8>>) -> Self {
        fn fill(
            kind: HashKind,
            blocks: &[Vec<u8>],
            span: Range<u64>,
            nodes: &mut BTreeMap<NodeIndex, TreeNode>,
        ) -> TreeNode {
            let node = if span.end - span.start == 1 {
                kind.leaf(&blocks[span.start as usize])
            } else {
                let [left, right] = halves(&span).map(|half| fill(kind, blocks, half, nodes));
                kind.parent(&left, &right)
            };
            nodes.insert(index_of(&span), node);
            node
        }
        let length = blocks.len() as u64;
        let mut nodes = BTreeMap::new();
        let roots = root_spans(length)
            .into_iter()
            .map(|span| fill(kind, &blocks, span, &mut nodes))
            .collect();
        let head = Head::sign(&secret(), kind, length, roots);
        let verifier =
            Verifier { key: secret().key(), kind: Some(kind), trusted: Some(head.clone().into()) };
        Self { kind, blocks, nodes, head, verifier }
    }

    fn random(seed: u64, length: u64) -> Self {
        let kind = HashKind::ALL[(seed % 2) as usize];
        Self::new(kind, random_blocks(&mut fastrand::Rng::with_seed(seed), length))
    }

    /// The largest subtrees that `range` does not touch: exactly what its proof must supply.
    fn untouched(&self, range: &Range<u64>) -> BTreeSet<NodeIndex> {
        let mut found = BTreeSet::new();
        let mut open = root_spans(self.head.length);
        while let Some(span) = open.pop() {
            if span.end <= range.start || span.start >= range.end {
                found.insert(index_of(&span));
            } else if span.end - span.start > 1 {
                open.extend(halves(&span));
            }
        }
        found
    }

    fn slice(&self, range: Range<u64>) -> Slice {
        let mut supplied = BTreeSet::new();
        let Ok(path) =
            Path::build(0, range.clone(), self.head.length, self.head.signature, |index| {
                assert!(supplied.insert(index));
                Ok::<_, Infallible>(self.nodes[&index])
            });
        assert_eq!(supplied, self.untouched(&range));
        Slice {
            path,
            blocks: Blocks::join(&self.blocks[range.start as usize..range.end as usize]).unwrap(),
        }
    }

    fn consistency(&self, from: u64) -> NodeProof {
        let node = |index| Ok::<_, Infallible>(self.nodes[&index]);
        NodeProof::build(NodeIndex::last_root(from), self.head.length, self.head.signature, node)
            .unwrap()
    }

    fn check_range(&self, range: Range<u64>) {
        let slice = self.slice(range.clone());
        let proven = self.verifier.slice(&slice).unwrap();
        let offset: usize = self.blocks[..range.start as usize].iter().map(Vec::len).sum();
        assert_eq!((slice.range(), slice.byte_range().start), (range.clone(), offset as u64));
        assert_eq!(proven.head, self.head);
        assert!(proven.nodes.iter().all(|(index, node)| self.nodes[index] == *node));
        assert!(range.into_iter().all(|block| proven.node(NodeIndex::leaf(block)).is_some()));
    }

    fn check_link(&self, from: u64) {
        let proof = self.consistency(from);
        let proven = self.verifier.node(&proof).unwrap();
        assert_eq!(proof.index().blocks().end, from);
        assert!(proven.nodes.iter().all(|(index, node)| self.nodes[index] == *node));
        assert!(root_spans(from).iter().all(|span| proven.node(index_of(span)).is_some()));
    }
}

/// Every path that differs from `path` in one hash, size, node, layer, length or signature.
fn altered(path: &Path) -> Vec<Path> {
    let extra = TreeNode { hash: [9; 32], size: 0 };
    let mut paths = Vec::new();
    let mut alter = |change: &dyn Fn(&mut Path)| {
        let mut other = path.clone();
        change(&mut other);
        if other != *path {
            paths.push(other);
        }
    };
    let changes: [fn(&mut TreeNode); 3] =
        [|n| n.hash[5] ^= 1, |n| n.size ^= 1, |n| n.size = u64::MAX];
    for i in 0..path.layers.len() {
        for change in changes {
            alter(&|p| p.layers[i].left.iter_mut().for_each(change));
            alter(&|p| p.layers[i].right.iter_mut().for_each(change));
        }
        alter(&|p| p.layers[i] = Layer { left: p.layers[i].right, right: p.layers[i].left });
        alter(&|p| p.layers[i].left = p.layers[i].left.xor(Some(extra)));
        alter(&|p| p.layers[i].right = p.layers[i].right.xor(Some(extra)));
        alter(&|p| _ = p.layers.remove(i));
        alter(&|p| p.layers.insert(i, Layer::default()));
    }
    for i in 0..path.roots.len() {
        changes.iter().for_each(|change| alter(&|p| change(&mut p.roots[i])));
        alter(&|p| _ = p.roots.remove(i));
    }
    alter(&|p| p.layers.push(Layer::default()));
    alter(&|p| p.roots.push(extra));
    alter(&|p| p.signature[40] ^= 1);
    for length in [0, path.length - 1, path.length + 1, path.length * 2, u64::MAX] {
        alter(&|p| p.length = length);
    }
    paths
}

#[test]
fn every_range_and_link_of_every_length_up_to_64() {
    for length in 1..=64 {
        let model = Model::random(length, length);
        for start in 0..length {
            (start + 1..=length).for_each(|end| model.check_range(start..end));
            model.check_link(start + 1);
        }
    }
}

#[test]
fn random_ranges_and_links_of_large_feeds() {
    let mut rng = fastrand::Rng::with_seed(2);
    for seed in 0..6 {
        let length = rng.u64(1000..20_000);
        let model = Model::random(seed, length);
        for _ in 0..20 {
            let start = rng.u64(..length);
            model.check_range(start..rng.u64(start + 1..=length.min(start + 3000)));
            model.check_link(start + 1);
        }
    }
}

#[test]
fn the_frontier_builds_the_same_tree() {
    let model = Model::random(3, 301);
    let mut frontier = Frontier::new(model.kind, None);
    let mut nodes = BTreeMap::new();
    for block in &model.blocks {
        for (index, node) in frontier.extend(&Blocks::join([block]).unwrap()) {
            assert!(nodes.insert(index, node).is_none());
        }
    }
    assert_eq!((nodes, frontier.sign(&secret())), (model.nodes, model.head));
}

#[test]
fn any_change_to_a_proof_is_rejected() {
    let mut rng = fastrand::Rng::with_seed(4);
    for length in (1..=64).chain([1000, 4097]) {
        // Distinct blocks, so that no two siblings can be swapped without effect.
        let blocks = (0..length).map(|i: u64| i.to_string().into_bytes()).collect();
        let model = Model::new(HashKind::ALL[length as usize % 2], blocks);
        for _ in 0..3 {
            let start = rng.u64(..length);
            let slice = model.slice(start..rng.u64(start + 1..=length.min(start + 9)));
            for path in altered(&slice.path) {
                let other = Slice { path, blocks: slice.blocks.clone() };
                assert!(model.verifier.slice(&other).is_err(), "{other:?}");
            }
            let consistency = model.consistency(start + 1);
            for path in altered(&consistency.path) {
                assert!(model.verifier.node(&NodeProof { path, ..consistency.clone() }).is_err());
            }
        }
    }
}

#[test]
fn any_change_to_the_blocks_is_rejected() {
    let model = Model::new(HashKind::Sha256, (0..11).map(|i| vec![i; 2]).collect());
    let path = model.slice(3..5).path;
    let verify = |blocks: &[&[u8]]| {
        model
            .verifier
            .slice(&Slice { path: path.clone(), blocks: Blocks::join(blocks).unwrap() })
            .map(drop)
    };
    assert_eq!(verify(&[&[3, 3], &[4, 4]]), Ok(()));
    assert_eq!(verify(&[&[3, 3], &[4, 5]]), Err(ProofError::Signature(11)));
    assert_eq!(verify(&[&[3], &[3, 4, 4]]), Err(ProofError::Signature(11)));
    assert_eq!(verify(&[&[4, 4], &[3, 3]]), Err(ProofError::Signature(11)));
    assert_eq!(verify(&[&[3, 3]]), Err(ProofError::Layer(0)));
    assert_eq!(verify(&[&[3, 3], &[4, 4], &[5, 5]]), Err(ProofError::Layer(0)));
    assert_eq!(verify(&[]), Err(ProofError::Range(11)));
}

#[test]
fn the_hash_is_learned_from_the_head_and_another_key_fails() {
    for seed in 0..2 {
        let model = Model::random(seed, 5);
        assert_eq!(Verifier::new(secret().key()).head(&model.head).unwrap().kind, model.kind);
        let stranger = Verifier::new(SecretKey::from_seed(&[8; 32]).key());
        assert_eq!(stranger.head(&model.head).unwrap_err(), ProofError::Signature(5));
    }
}

#[test]
fn the_older_signature_form_is_accepted_for_blake2b_only() {
    for kind in HashKind::ALL {
        let mut head = Model::new(kind, vec![vec![1]; 3]).head;
        head.signature = secret().sign(&kind.tree(3, &head.roots));
        assert_eq!(head.is_signed_by(&secret().key(), kind), kind == HashKind::Blake2b);
    }
}

#[test]
fn a_fork_needs_two_hashes_for_one_node() {
    let build =
        |blocks: &str| Model::new(HashKind::Sha256, blocks.bytes().map(|b| vec![b]).collect());
    let (ours, longer, theirs) = (build("abc"), build("abcde"), build("abXde"));
    let check = |first, second| Verifier::new(secret().key()).fork(&Fork([first, second]));
    assert_eq!(check(ours.consistency(3), theirs.consistency(3)), Ok(()));
    assert_eq!(check(ours.consistency(3), longer.consistency(3)), Err(ProofError::NoConflict));
    assert_eq!(check(ours.consistency(3), theirs.consistency(2)), Err(ProofError::NoConflict));
    let mut forged = longer.consistency(3);
    forged.node = theirs.consistency(3).node;
    assert_eq!(check(ours.consistency(3), forged), Err(ProofError::Signature(5)));
}
