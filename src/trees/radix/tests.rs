use std::collections::BTreeMap;

use bytes::Bytes;

use super::*;
use crate::trees::witness::{
    Element, Memory, Pointer, ProofForm, Recorder, Replay, Source, TreeError,
};

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn build(
    entries: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
) -> (Memory<RadixNode>, Pointer) {
    let mut source = Memory::default();
    let empty = source.save(RadixNode::default()).unwrap();
    let copy = |bytes: &[u8]| Bytes::copy_from_slice(bytes);
    let edits =
        entries.into_iter().map(|(key, value)| (copy(key.as_ref()), Some(copy(value.as_ref()))));
    let root = update(&mut source, empty, edits.collect()).unwrap();
    (source, root)
}

fn numbered(count: usize) -> impl Iterator<Item = (String, String)> {
    (0..count).map(|index| (format!("key{index}"), format!("value{index}")))
}

fn list(
    source: &mut dyn Source<RadixNode>,
    root: Pointer,
    prefix: &[u8],
    after: Option<&[u8]>,
) -> Result<Vec<Vec<u8>>, TreeError> {
    let mut diff = Diff::new([None, Some(root)], prefix, after);
    std::iter::from_fn(|| diff.next(source).transpose()).map(|next| Ok(next?.0)).collect()
}

#[test]
fn roots_and_encodings_are_those_of_the_original_implementation() {
    let root = |(_, root): (_, Pointer)| hex::encode(&root.hash[..20]);
    assert_eq!(root(build(numbered(0))), "6e340b9cffb37a989ca544e6bb780a2c78901d3f");
    assert_eq!(root(build([("binary", "tree")])), "77e3e1aae8d358c2fc3a8dee8f16e5d352736738");
    assert_eq!(
        root(build([("binary", "tree"), ("bin", "number")])),
        "58e5cea51ec6920cc19bc58fd9b70b0564165a43"
    );
    assert_eq!(
        root(build([("test", "cat"), ("te", "blop"), ("rad", "cat2")])),
        "f0195dc7f021322d6a8bb4b414b8558b55ade133"
    );
    assert_eq!(root(build(numbered(10))), "b5c498847ea6774c27b0d2d7eaebdf346e513da8");
    assert_eq!(root(build(numbered(1000))), "5df9f91f7a0fb6a0034cfbfb96d47ed6abe89237");

    let (mut source, root) = build([("binary", "tree")]);
    assert_eq!(hex::encode(source.load(&root).unwrap().to_bytes()), "093062696e61727974726565");
    let (mut source, root) = build([("binary", "tree"), ("bin", "number")]);
    let top = source.load(&root).unwrap();
    assert_eq!(
        hex::encode(top.to_bytes()),
        "0b1862696eaf39aa98eb0350611f230cbeb2e68dbe95ab5ecc6e756d626572"
    );
    assert_eq!(
        hex::encode(source.load(&top.children[1].unwrap()).unwrap().to_bytes()),
        "091730b93c74726565"
    );
}

#[test]
fn random_batches_agree_with_a_btreemap_and_order_does_not_matter() {
    let rng = &mut fastrand::Rng::with_seed(1);
    let word = |rng: &mut fastrand::Rng| {
        (0..rng.usize(..4)).map(|_| [0, 1, 2, 0x80, 0xff][rng.usize(..5)]).collect::<Vec<u8>>()
    };
    let ((mut source, mut root), mut model) = (build(numbered(0)), Model::new());
    for round in 0..600 {
        let (old_root, old_model) = (root, model.clone());
        let deleting = if round % 200 < 100 { 0.3 } else { 0.95 };
        let edits: Vec<_> = (0..rng.usize(..12))
            .map(|_| (word(rng), (rng.f64() > deleting).then(|| word(rng))))
            .collect();
        for (key, value) in edits.clone() {
            _ = if let Some(value) = value { model.insert(key, value) } else { model.remove(&key) };
        }
        root = update(
            &mut source,
            root,
            edits.into_iter().map(|(key, value)| (key.into(), value.map(Into::into))).collect(),
        )
        .unwrap();
        assert_eq!(root.hash, build(&model).1.hash);

        let (key, after) = (word(rng), word(rng));
        assert_eq!(get(&mut source, root, &key).unwrap().map(Vec::from).as_ref(), model.get(&key));
        let prefix = &key[..key.len() / 2];
        let expected: Vec<_> =
            model.keys().filter(|key| key.starts_with(prefix) && **key > after).cloned().collect();
        assert_eq!(list(&mut source, root, prefix, Some(&after)).unwrap(), expected);

        let mut diff = Diff::new([Some(old_root), Some(root)], &[], None);
        let keys: std::collections::BTreeSet<_> = old_model.keys().chain(model.keys()).collect();
        for key in keys.into_iter().filter(|&key| old_model.get(key) != model.get(key)) {
            let values = [&old_model, &model].map(|model| model.get(key).cloned().map(Bytes::from));
            assert_eq!(diff.next(&mut source).unwrap(), Some((key.clone(), values)));
        }
        assert_eq!(diff.next(&mut source).unwrap(), None);
    }
}

#[test]
fn the_deepest_tree_does_not_overflow_the_stack() {
    let keys = (1..=MAX_KEY_SIZE).map(|length| vec![0; length]);
    let (mut source, root) = build(keys.map(|key| (key, "")));
    let mut recorder = Recorder::new(&mut source, usize::MAX);
    assert_eq!(list(&mut recorder, root, &[], None).unwrap().len(), MAX_KEY_SIZE);
    let mut replay = Replay::new(
        recorder.finish(root.hash, ProofForm::Tree).into(),
        ProofForm::Tree,
        root.hash,
        usize::MAX,
    )
    .unwrap();
    assert_eq!(get(&mut replay, root, &[0; MAX_KEY_SIZE]).unwrap(), Some(Bytes::new()));
}

#[test]
fn proofs_show_presence_absence_and_a_complete_listing_and_nothing_else() {
    let (mut source, root) = build(numbered(200));
    let ask = |source: &mut dyn Source<RadixNode>, key: &str| {
        Ok::<_, TreeError>((
            get(source, root, key.as_bytes())?,
            get(source, root, b"key1000")?,
            list(source, root, b"key19", None)?.len(),
        ))
    };
    let mut recorder = Recorder::new(&mut source, usize::MAX);
    let answer = ask(&mut recorder, "key42").unwrap();
    assert_eq!(answer, (Some("value42".into()), None, 11));
    let proof = recorder.finish(root.hash, ProofForm::Tree);

    let check = |proof: &[u8], key| {
        let mut replay =
            Replay::new(Bytes::copy_from_slice(proof), ProofForm::Tree, root.hash, usize::MAX)?;
        let answer = ask(&mut replay, key)?;
        replay.finish().map(|()| answer)
    };
    assert_eq!(check(&proof, "key42").unwrap(), answer);
    assert!(matches!(check(&proof, "key77"), Err(TreeError::Blinded)));
    assert!(matches!(check(&proof, "key19"), Err(TreeError::Unread)));
    for (at, bit) in (0..proof.len()).flat_map(|at| (0..8).map(move |bit| (at, bit))) {
        let mut changed = proof.clone();
        changed[at] ^= 1 << bit;
        assert!(check(&changed, "key42").is_err(), "bit {bit} of byte {at}");
    }
}
