//! Sparse copies, heads at different lengths, and forks.

use super::super::proof_file::{Checker, Claim};
use super::*;
use crate::merkle::ProofError;
use crate::merkle::tests::random_blocks;
use crate::storage::Name;

/// The writer as it was at each of a few lengths.
pub(super) fn history(rng: &mut fastrand::Rng) -> (Vec<Vec<u8>>, Vec<Copy>) {
    let writer = Copy::writer(HashKind::ALL[rng.usize(..2)]);
    let mut truth = Vec::new();
    let snapshots = (0..4).map(|_| {
        let count = rng.u64(1..14);
        let blocks = random_blocks(rng, count);
        writer.append(&blocks).unwrap();
        truth.extend(blocks);
        writer.duplicate()
    });
    let snapshots = snapshots.collect();
    (truth, snapshots)
}

#[test]
fn whatever_a_sparse_copy_holds_it_can_prove_and_find() {
    for seed in 0..60 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (truth, snapshots) = history(rng);
        let replica = Copy::replica();
        for _ in 0..5 {
            let source = &snapshots[rng.usize(..snapshots.len())];
            replica
                .fetch(source, Query::Blocks(random_range(rng, source.store.summary().length)))
                .unwrap();
            replica.assert_sound(&truth);
            assert_eq!(
                replica.duplicate().store.take_changes().loose,
                replica.store.take_changes().loose
            );
        }
        let second_hand = Copy::replica();
        for run in replica.store.held(Runs::clone).iter() {
            second_hand.fetch(&replica, Query::Blocks(run)).unwrap();
        }
        assert_eq!(second_hand.held(), replica.held());

        let owners = (0..).zip(&truth).flat_map(|(index, block)| block.iter().map(move |_| index));
        for (byte, owner) in (0..replica.store.summary().byte_length).zip(owners) {
            match replica.store.seek(byte).unwrap() {
                Seek::Held(block) => assert_eq!(block, owner),
                Seek::Among(blocks) => {
                    assert!(blocks.contains(&owner) && !replica.held().contains(&owner))
                }
            }
        }
    }
}

#[test]
fn a_block_is_proven_under_an_old_head_until_a_link_arrives() {
    let (feed, replica) = (Copy::with(numbered(5)), Copy::replica());
    replica.fetch(&feed, Query::Blocks(4..5)).unwrap();
    feed.append(&numbered(16)[5..]).unwrap();
    replica.fetch(&feed, Query::Head).unwrap();
    let proven_under = || replica.store.read(4..5, u64::MAX).unwrap().path.length;
    assert_eq!(
        (replica.store.summary().length, replica.store.take_changes().loose, proven_under()),
        (16, vec![5], 5)
    );
    assert_eq!(replica.store.answer(&Query::Consistency(5)).unwrap(), None);

    replica.fetch(&feed, Query::Consistency(5)).unwrap();
    assert_eq!((replica.store.take_changes().loose, proven_under()), (vec![], 16));
}

#[test]
fn a_link_cannot_shift_bytes_between_siblings() {
    let (feed, replica) = (Copy::with(["aaaa"]), Copy::replica());
    replica.fetch(&feed, Query::Head).unwrap();
    feed.append(["bbbb"]).unwrap();
    let Some(Answer::Consistency(mut link)) = feed.store.answer(&Query::Consistency(1)).unwrap()
    else {
        panic!()
    };
    link.node.size += 1;
    link.path.layers[0].right.as_mut().unwrap().size -= 1;
    let result = replica.store.accept(&Query::Consistency(1), &Answer::Consistency(link));
    assert!(matches!(result, Err(AcceptError::Invalid(ProofError::Consistency(1)))));
}

#[test]
fn a_valid_answer_to_another_question_is_rejected_and_stores_nothing() {
    let feed = Copy::with(["aa", "", "bb", "cc", "dd"]);
    let replica = Copy::replica();
    let answer = feed.store.answer(&Query::Bytes(3..5)).unwrap().unwrap();
    for query in [
        Query::Blocks(1..4),
        Query::Blocks(2..3),
        Query::Bytes(1..5),
        Query::Bytes(4..5),
        Query::Bytes(3..4),
        Query::Consistency(2),
    ] {
        assert!(
            matches!(replica.store.accept(&query, &answer), Err(AcceptError::Invalid(_))),
            "{query}"
        );
    }
    assert_eq!((replica.store.summary().length, replica.disk.bytes(Name::Data)), (0, vec![]));
    replica.store.accept(&Query::Bytes(3..5), &answer).unwrap();
    assert_eq!(replica.held(), [2, 3]);
}

#[test]
fn absurd_questions_get_no_answer() {
    let feed = Copy::with(numbered(5));
    let (max, backwards) = (u64::MAX, Range { start: 3, end: 1 });
    for range in [max - 1..max, max..max, 5..6, 2..2, backwards] {
        assert_eq!(feed.store.answer(&Query::Blocks(range.clone())).unwrap(), None);
        assert_eq!(feed.store.answer(&Query::Bytes(range)).unwrap(), None);
    }
    for length in [0, 5, max] {
        assert_eq!(feed.store.answer(&Query::Consistency(length)).unwrap(), None);
    }
}

/// Two copies of a writer that agree on four blocks, and then append `ours` and `theirs` more.
fn forked(ours: usize, theirs: usize) -> (Copy, Copy) {
    let first = Copy::with(numbered(4));
    let second = first.duplicate();
    first.append(vec!["ours"; ours]).unwrap();
    second.append(vec!["x"; theirs]).unwrap();
    (first, second)
}

#[test]
fn a_fork_is_caught_kept_and_stops_the_feed() {
    for (ours, theirs, query) in [
        (1, 1, Query::Head),
        (3, 1, Query::Head),
        (1, 12, Query::Consistency(5)),
        (1, 12, Query::Blocks(5..6)),
    ] {
        let ((first, second), replica) = (forked(ours, theirs), Copy::replica());
        replica.fetch(&first, Query::Blocks(0..4 + ours as u64)).unwrap();
        let data = replica.disk.bytes(Name::Data);
        assert!(matches!(replica.fetch(&second, query), Err(AcceptError::Forked)));

        let reopened = replica.duplicate();
        assert!(matches!(reopened.fetch(&first, Query::Head), Err(AcceptError::Forked)));
        assert_eq!(reopened.store.answer(&Query::Blocks(0..1)).unwrap(), None);
        assert_eq!(
            (reopened.disk.bytes(Name::Data), reopened.block(4).unwrap()),
            (data, b"ours".to_vec())
        );

        let evidence = reopened.disk.bytes(Name::Fork);
        let Claim::Fork(fork) = Checker::new(&evidence[..], secret().key()).unwrap().claim else {
            panic!()
        };
        first.store.accept_fork(*fork).unwrap();
        assert!(matches!(first.append(["more"]), Err(AppendError::Forked)));
    }
}

#[test]
fn blocks_of_an_undetected_fork_never_overwrite_held_ones() {
    let ((first, second), replica) = (forked(3, 60), Copy::replica());
    replica.fetch(&first, Query::Blocks(6..7)).unwrap();
    assert!(matches!(replica.fetch(&second, Query::Blocks(8..16)), Err(AcceptError::Overlap(_))));
    assert_eq!(replica.block(6).unwrap(), b"ours");
}

#[test]
fn a_longer_head_from_a_peer_ends_an_append_in_progress() {
    let ahead = Copy::with(numbered(4));
    let restored = ahead.duplicate();
    ahead.append(&numbered(8)[4..]).unwrap();
    let append =
        restored.store.begin_append().unwrap().write(&Blocks::join(["other"]).unwrap()).unwrap();
    restored.fetch(&ahead, Query::Blocks(4..8)).unwrap();
    assert!(matches!(append.commit(), Err(AppendError::Overtaken)));
    restored.duplicate().assert_sound(&numbered(8));
}
