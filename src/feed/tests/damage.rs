//! Bits that rot, and files that are truncated, missing or foreign.

use super::*;
use crate::storage::memory::Fault;
use crate::storage::{Name, StorageError};

const FILES: [Name; 5] = [Name::Key, Name::Data, Name::Tree, Name::Signatures, Name::Bitfield];

fn writer_and_replica() -> (Vec<Vec<u8>>, Copy, Copy) {
    let truth = numbered(13);
    let (feed, replica) = (Copy::with(&truth[..6]), Copy::replica());
    replica.fetch(&feed, Query::Blocks(0..6)).unwrap();
    feed.append(&truth[6..]).unwrap();
    replica.fetch(&feed, Query::Blocks(6..13)).unwrap();
    (truth, feed, replica)
}

/// A copy of `original` for each seventh byte of data, tree and signatures, with that byte changed.
fn rotten(original: &Copy) -> impl Iterator<Item = (Name, usize, Copy)> {
    let disk = original.duplicate().disk;
    let spots =
        [(Name::Data, 0), (Name::Tree, 32), (Name::Signatures, 32)].map(|(name, header)| {
            (header..disk.bytes(name).len()).step_by(7).map(move |at| (name, at))
        });
    spots.into_iter().flatten().map(move |(name, at)| {
        let disk = disk.duplicate();
        disk.tamper(name, |bytes| bytes[at] ^= 0x10);
        (name, at, Copy::open(disk))
    })
}

#[test]
fn no_reader_gets_wrong_bytes_and_a_peer_heals_the_rest() {
    let (truth, feed, replica) = writer_and_replica();
    for (name, at, copy) in rotten(&replica) {
        for (index, block) in (0..).zip(&truth) {
            assert!(
                copy.block(index).is_err() || copy.block(index).unwrap() == *block,
                "{name:?} at {at}"
            );
        }
        copy.fetch(&feed, Query::Head).unwrap();
        copy.store.repair(&Runs::default(), &Meter::default()).unwrap();
        while let Some(gap) = copy.store.first_gap(0..13) {
            copy.fetch(&feed, Query::Blocks(gap)).unwrap();
        }
        assert!(!copy.store.summary().forked, "{name:?} at {at}");
        copy.duplicate().assert_sound(&truth);
    }
}

#[test]
fn a_writer_alone_repairs_everything_but_its_data() {
    let (truth, feed, _) = writer_and_replica();
    for (name, at, copy) in rotten(&feed) {
        let was_used = is_in_use(&feed, name, at);
        if was_used {
            assert!(!copy.store.verify(&Meter::default()).unwrap().is_clean(), "{name:?} at {at}");
        }
        copy.store.repair(&Runs::default(), &Meter::default()).unwrap();
        let repaired = copy.duplicate();
        repaired.assert_sound(&truth);
        assert_eq!(
            repaired.held().len(),
            if name == Name::Data { 12 } else { 13 },
            "{name:?} at {at}"
        );
        assert!(
            !was_used || name == Name::Data || repaired.disk.bytes(name) == feed.disk.bytes(name)
        );
    }
}

/// Records of nodes that do not exist yet mean nothing.
fn is_in_use(feed: &Copy, name: Name, at: usize) -> bool {
    name != Name::Tree || feed.store.state.lock().held.nodes.contains((at as u64 - 32) / 40)
}

#[test]
fn a_writer_does_not_sign_roots_that_it_never_signed() {
    let feed = Copy::with(["a", "b"]);
    let forged = Copy::with(["a", "x"]).duplicate();
    forged.disk.tamper(Name::Signatures, |bytes| *bytes = feed.disk.bytes(Name::Signatures));
    let copy = Copy::open(forged.disk);
    copy.store.repair(&Runs::default(), &Meter::default()).unwrap();
    assert_eq!(copy.disk.bytes(Name::Signatures), feed.disk.bytes(Name::Signatures));
    assert!(matches!(copy.append(["c"]), Err(AppendError::HeadDamaged)));
}

#[test]
fn a_rejected_answer_is_rechecked_and_no_longer_offered() {
    let (_, feed, _) = writer_and_replica();
    let (query, replica) = (Query::Blocks(0..13), Copy::replica());
    feed.store.take_changes();
    feed.store.recheck_answer(&query).unwrap();
    assert!(feed.store.take_changes().lost.is_empty(), "a false accusation changes nothing");

    feed.disk.tamper(Name::Data, |bytes| bytes[5] ^= 1);
    assert!(matches!(replica.fetch(&feed, query.clone()), Err(AcceptError::Invalid(_))));
    feed.store.recheck_answer(&query).unwrap();
    assert_eq!(feed.store.take_changes().lost, (5..6).into());
    replica.fetch(&feed, query).unwrap();
    assert_eq!(replica.held(), [0, 1, 2, 3, 4]);
}

#[test]
fn truncated_missing_and_foreign_files_are_reported_and_left_untouched() {
    let (_, feed, replica) = writer_and_replica();
    let harms: [fn(&MemoryFolder, Name); 4] = [
        |disk, name| disk.delete(name),
        |disk, name| disk.tamper(name, Vec::clear),
        |disk, name| disk.tamper(name, |bytes| _ = bytes.pop()),
        |disk, name| disk.tamper(name, |bytes| *bytes = b"<html>".to_vec()),
    ];
    for (copy, name, harm) in [&feed, &replica].into_iter().flat_map(|copy| {
        FILES.into_iter().flat_map(move |name| harms.map(|harm| (copy, name, harm)))
    }) {
        let disk = copy.duplicate().disk;
        harm(&disk, name);
        let steps = disk.steps();
        let result = Store::open(disk.folder()).map(|store| store.summary());
        assert!(
            matches!(result, Err(StorageError::Damaged { file, .. }) if file == name),
            "{name:?}: {result:?}"
        );
        assert_eq!(disk.steps(), steps);
    }
}

#[test]
fn a_secret_key_of_another_feed_cannot_append() {
    let feed = Copy::with(["a"]);
    feed.disk.tamper(Name::SecretKey, |bytes| *bytes = SecretKey::generate().to_bytes().to_vec());
    let reopened = Copy::open(feed.disk);
    assert!(matches!(reopened.append(["b"]), Err(AppendError::WrongSecret)));
    assert_eq!(reopened.block(0).unwrap(), b"a");
}

#[test]
fn appends_above_a_rotten_root_survive_a_kill() {
    let truth = numbered(11);
    let feed = Copy::with(&truth[..9]).duplicate();
    feed.disk.tamper(Name::Tree, |bytes| bytes[32 + 7 * 40] ^= 1);
    feed.append(&truth[9..]).unwrap();

    let reopened = Copy::open(feed.disk.duplicate());
    assert!(reopened.store.summary().head_damaged);
    reopened.store.repair(&Runs::default(), &Meter::default()).unwrap();
    assert_eq!(reopened.held().len(), 11);
    reopened.duplicate().assert_sound(&truth);
}

#[test]
fn a_flush_that_fails_elsewhere_fails_the_open_append() {
    let feed = Copy::with(["a"]).duplicate();
    let append = feed.store.begin_append().unwrap().write(&Blocks::join(["b"]).unwrap()).unwrap();
    feed.store.state.lock().changed += 1;
    feed.disk.fail_after(0, Fault::Once);
    feed.store.checkpoint().unwrap_err();
    assert!(matches!(append.commit(), Err(AppendError::Storage(_))));
    assert_eq!(feed.append(["c"]).unwrap(), 1..2);
}

#[test]
fn a_writer_that_could_not_store_a_longer_head_does_not_append() {
    let feed = Copy::with(["a"]);
    let restored = feed.duplicate();
    feed.append(["b"]).unwrap();
    restored.disk.fail_after(0, Fault::Once);
    restored.fetch(&feed, Query::Head).unwrap_err();
    assert!(matches!(restored.append(["c"]), Err(AppendError::Overtaken)));
}

#[test]
fn a_rotten_size_does_not_swell_a_push() {
    let feed = Copy::with([vec![1; 16], vec![2; 1 << 19]]);
    feed.disk.tamper(Name::Tree, |bytes| bytes[32 + 37] ^= 4);
    assert_eq!(feed.store.news(0, Some(0..1)).push, None);
    assert_eq!(feed.store.news(0, Some(0..1)).push.unwrap().blocks.sizes(), [16]);
}
