//! The bytes of the SLEEP files, of exports, and of proof files.

use sha2::{Digest, Sha256};

use super::super::proof_file::{self, CheckError, Checker};
use super::*;
use crate::feed::copy::CopyError;
use crate::merkle::MAX_BLOCK_SIZE;
use crate::storage::Name;

/// The expected values are built from the format's description, without the `merkle` module.
#[test]
fn appending_a_b_c_d_gives_the_documented_nodes_and_signatures() {
    let hash = |parts: &[&[u8]]| Sha256::digest(parts.concat()).to_vec();
    let leaf = |block: &[u8]| (hash(&[&[0], &1u64.to_be_bytes(), block]), 1u64);
    let parent = |l: &(Vec<u8>, u64), r: &(Vec<u8>, u64)| {
        (hash(&[&[1], &(l.1 + r.1).to_be_bytes(), &l.0, &r.0]), l.1 + r.1)
    };
    let [n0, n2, n4, n6] = [b"A", b"B", b"C", b"D"].map(|block| leaf(block));
    let (n1, n5) = (parent(&n0, &n2), parent(&n4, &n6));
    let n3 = parent(&n1, &n5);
    let nodes = [n0, n1, n2, n3, n4, n5, n6];

    let feed = Copy::writer(HashKind::Sha256);
    let mut signatures = [&[5, 2, 0x57, 1, 0, 0, 64, 7][..], b"Ed25519", &[0; 17]].concat();
    let steps: [(&str, &[usize], &[usize]); 4] = [
        ("A", &[0], &[0]),
        ("B", &[0, 1, 2], &[1]),
        ("C", &[0, 1, 2, 4], &[1, 4]),
        ("D", &[0, 1, 2, 3, 4, 5, 6], &[3]),
    ];
    for (length, (block, stored, roots)) in (1u64..).zip(steps) {
        feed.append([block]).unwrap();
        let mut tree = [&[5, 2, 0x57, 2, 0, 0, 40, 7][..], b"SHA-256", &[0; 17]].concat();
        for (index, (hash, size)) in nodes.iter().enumerate().take(2 * length as usize - 1) {
            tree.extend(if stored.contains(&index) {
                [&hash[..], &size.to_be_bytes()].concat()
            } else {
                vec![0; 40]
            });
        }
        assert_eq!(feed.disk.bytes(Name::Tree), tree);

        let roots = roots.iter().map(|&i| {
            [&nodes[i].0[..], &(i as u64).to_be_bytes(), &nodes[i].1.to_be_bytes()].concat()
        });
        let tree_hash = hash(&[&[2], &roots.collect::<Vec<_>>().concat()]);
        signatures.extend(secret().sign(&[&tree_hash[..], &length.to_be_bytes()].concat()));
        assert_eq!(feed.disk.bytes(Name::Signatures), signatures);
    }
    assert_eq!(feed.disk.bytes(Name::Data), b"ABCD");

    feed.store.checkpoint().unwrap();
    let bitfield = feed.disk.bytes(Name::Bitfield);
    assert_eq!(
        (bitfield.len(), bitfield[32], bitfield[32 + 1024]),
        (32 + 3584, 0b1111_0000, 0b1111_1110)
    );
}

#[test]
fn a_batch_is_signed_once_and_an_abandoned_one_leaves_no_trace() {
    let (feed, twin) = (Copy::with(numbered(5)), Copy::with(numbered(5)));
    drop(feed.store.begin_append().unwrap().write(&Blocks::join(numbered(40)).unwrap()).unwrap());
    assert_eq!(feed.store.summary().length, 5);
    for copy in [&feed, &twin] {
        copy.store.checkpoint().unwrap();
    }
    for name in [Name::Data, Name::Tree, Name::Signatures, Name::Bitfield] {
        assert_eq!(feed.disk.bytes(name), twin.disk.bytes(name), "{name:?}");
    }
    let signed: Vec<_> =
        feed.disk.bytes(Name::Signatures)[32..].chunks(64).map(|slot| slot != [0; 64]).collect();
    assert_eq!(signed, [false, false, false, false, true]);
}

#[test]
fn blocks_range_from_empty_to_16_mib() {
    let blocks = [vec![], vec![7; MAX_BLOCK_SIZE], vec![], vec![1]];
    let (feed, replica) = (Copy::with(&blocks), Copy::replica());
    while let Some(gap) = replica.store.first_gap(0..4) {
        replica.fetch(&feed, Query::Blocks(gap)).unwrap();
    }
    assert!((0..4).all(|index| replica.block(index).unwrap() == blocks[index as usize]));
    assert_eq!(Blocks::join([vec![0; MAX_BLOCK_SIZE + 1]]), Err(MAX_BLOCK_SIZE + 1));
}

#[test]
fn bits_survive_across_bitfield_pages() {
    let (feed, replica) = (Copy::with(vec![[1]; 20_000]), Copy::replica());
    for blocks in [3..5, 8185..8200, 16_383..16_385, 19_999..20_000] {
        replica.fetch(&feed, Query::Blocks(blocks)).unwrap();
    }
    let reopened = replica.duplicate();
    assert_eq!(reopened.held(), replica.held());
    assert_eq!(reopened.store.state.lock().held, replica.store.state.lock().held);
    reopened.assert_sound(&vec![vec![1]; 20_000]);
}

fn import(source: &MemoryFolder) -> Result<(Copy, Runs), CopyError> {
    let target = MemoryFolder::default();
    let unproven = Import::open(source.folder())?.copy_to(&target.folder(), &Meter::default())?;
    Ok((Copy::open(target), unproven))
}

#[test]
fn a_sparse_copy_with_unlinked_heads_survives_export_and_import() {
    let truth = numbered(40);
    let (feed, replica) = (Copy::with(&truth[..5]), Copy::replica());
    replica.fetch(&feed, Query::Blocks(4..5)).unwrap();
    feed.append(&truth[5..]).unwrap();
    replica.fetch(&feed, Query::Blocks(20..23)).unwrap();

    let exported = MemoryFolder::default();
    replica.store.export(&exported.folder(), false, &Meter::default()).unwrap();
    let (imported, unproven) = import(&exported).unwrap();
    assert_eq!((imported.held(), unproven.count()), (vec![4, 20, 21, 22], 0));
    assert_eq!(imported.store.take_changes().loose, [5]);
    imported.assert_sound(&truth);
}

#[test]
fn import_trusts_hashes_and_not_the_bitfield() {
    let truth = numbered(9);
    let feed = Copy::writer(HashKind::Blake2b);
    truth.iter().for_each(|block| _ = feed.append([block]).unwrap());
    let source = feed.duplicate().disk;

    // As Dat wrote it: signatures over the tree hash alone, and smaller bitfield pages.
    let tree =
        crate::storage::TreeFile::open(&source.folder(), crate::storage::Mode::Read).unwrap();
    let older = (1..=9).flat_map(|length| {
        secret().sign(&HashKind::Blake2b.tree(length, &tree.roots(length).unwrap()))
    });
    let older: Vec<_> = older.collect();
    source.tamper(Name::Signatures, |bytes| bytes[32..].copy_from_slice(&older));
    source.tamper(Name::Bitfield, |bytes| {
        bytes[5..7].copy_from_slice(&3328u16.to_be_bytes());
        bytes.truncate(32 + 3328);
        bytes[32] = 0b0111_1111;
    });
    source.tamper(Name::Data, |bytes| bytes[3] ^= 1);
    let (imported, unproven) = import(&source).unwrap();
    assert_eq!((imported.held(), unproven), (vec![0, 1, 2, 4, 5, 6, 7, 8], (3..4).into()));
    assert_eq!(imported.disk.bytes(Name::Signatures), source.bytes(Name::Signatures));
    assert_eq!(imported.append(["9"]).unwrap(), 9..10);
    imported.assert_sound(&numbered(10));

    source.delete(Name::Data);
    let (imported, _) = import(&source).unwrap();
    assert_eq!((imported.held(), imported.store.summary().length), (vec![], 9));
    assert_eq!(imported.disk.bytes(Name::Tree), source.bytes(Name::Tree));

    source.tamper(Name::Signatures, |bytes| bytes[32 + 8 * 64] ^= 1);
    assert!(matches!(import(&source), Err(CopyError::Signature(9))));
}

/// Without the blocks, only the sum of two leaves' sizes is proven.
#[test]
fn unproven_sizes_from_an_import_do_not_steer_a_seek() {
    let truth = vec![vec![1; 4], vec![2; 4]];
    let feed = Copy::with(&truth);
    let source = feed.duplicate().disk;
    source.delete(Name::Data);
    source.tamper(Name::Tree, |bytes| (bytes[32 + 39], bytes[32 + 2 * 40 + 39]) = (7, 1));
    let (imported, _) = import(&source).unwrap();
    assert!(matches!(imported.store.seek(5).unwrap(), Seek::Among(_)));
    imported.fetch(&feed, Query::Bytes(5..6)).unwrap();
    assert_eq!(imported.store.seek(5).unwrap(), Seek::Held(1));
    imported.assert_sound(&truth);
}

fn check(bytes: &[u8]) -> Result<Vec<u8>, CheckError> {
    let mut checker = Checker::new(bytes, secret().key())?;
    let mut content = Vec::new();
    while let Some(slice) = checker.next_slice()? {
        content.extend(slice.blocks.data());
    }
    Ok(content)
}

fn proof(parts: [(&Copy, Range<u64>); 2]) -> Vec<u8> {
    let claim = proof_file::write_claim(parts[0].1.start..parts[1].1.end, false);
    let slices = parts.map(|(copy, blocks)| {
        proof_file::write_slice(&copy.store.read(blocks, u64::MAX).unwrap()).concat()
    });
    [claim, slices.concat()].concat()
}

#[test]
fn no_byte_of_a_proof_file_can_change_or_go_missing() {
    let feed = Copy::with(numbered(11));
    let bytes = proof([(&feed, 3..5), (&feed, 5..9)]);
    assert_eq!(check(&bytes).unwrap(), b"345678");
    for at in 0..bytes.len() {
        assert!(check(&bytes[..at]).is_err(), "cut at {at}");
        for flip in [1, 0x80] {
            let mut changed = bytes.clone();
            changed[at] ^= flip;
            assert!(check(&changed).is_err(), "changed at {at}");
        }
    }
    assert!(check(&[&bytes[..], &[0]].concat()).is_err());
    assert!(matches!(check(&proof([(&feed, 3..5), (&feed, 6..9)])), Err(CheckError::Invalid(_))));
    let other = Copy::with([["x"; 5], ["y"; 5]].concat());
    assert!(matches!(
        check(&proof([(&feed, 3..5), (&other, 5..9)])),
        Err(CheckError::Inconsistent)
    ));
}

#[test]
fn the_last_append_in_memory_is_what_the_files_give_until_it_is_cleared() {
    let (feed, replica, mut rng) =
        (Copy::writer(HashKind::Sha256), Copy::replica(), fastrand::Rng::with_seed(1));
    for _ in 0..100 {
        let blocks = feed.append(numbered(rng.u64(1..9))).unwrap();
        let news = feed.store.news_at_hand(blocks.start, Some(blocks.clone())).unwrap();
        assert_eq!(news, feed.store.news(blocks.start, Some(blocks.clone())));
        replica.store.accept_news(&news).unwrap();
        assert_eq!(replica.store.latest(blocks.start), news.push);
    }
    let blocks = feed.append(["last"]).unwrap();
    feed.store.clear(blocks.clone()).unwrap();
    assert_eq!(feed.store.latest(blocks.start), None);
}
