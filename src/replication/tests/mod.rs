//! Tests of single decisions. `simulation` tests them together.

mod simulation;

use std::ops::Range;
use std::time::{Duration, Instant};

use super::*;
use crate::feed::{Changes, Query, Summary};
use crate::keys::{DiscoveryKey, SecretKey};
use crate::names::NodeId;
use crate::runs::Runs;

const FEED: DiscoveryKey = DiscoveryKey([1; 32]);
const A: PeerId = PeerId(1);
const B: PeerId = PeerId(2);

/// A copy of `length` blocks of 4 KiB that has just gained `gained`.
fn changes(length: u64, gained: Range<u64>) -> Changes {
    Changes {
        summary: Summary { length, byte_length: length * 4096, ..Summary::default() },
        gained: gained.into(),
        ..Changes::default()
    }
}

fn join(scheduler: &mut Scheduler, peer: PeerId, feed: DiscoveryKey, length: u64) {
    scheduler.handle_open(peer, feed);
    scheduler.handle_report(
        peer,
        feed,
        &Report { length, gained: (0..length).into(), ..Report::default() },
    );
}

fn downloading(length: u64) -> Scheduler {
    let mut scheduler = Scheduler::seeded(1);
    scheduler.handle_changes(FEED, &changes(length, 0..0));
    scheduler.set_want(FEED, WantId(0), Some(Want::Background((0..u64::MAX).into())));
    join(&mut scheduler, A, FEED, length);
    scheduler
}

fn requests(scheduler: &mut Scheduler, now: Instant) -> Vec<(RequestId, PeerId, Query)> {
    let actions = std::iter::from_fn(|| scheduler.poll_action(now));
    actions
        .filter_map(|action| {
            if let Action::Request { id, peer, query, .. } = action {
                Some((id, peer, query))
            } else {
                None
            }
        })
        .collect()
}

#[test]
fn requests_start_small_are_shared_among_peers_and_grow_to_a_mebibyte() {
    let (mut scheduler, now) = (downloading(100_000), Instant::now());
    join(&mut scheduler, B, FEED, 100_000);
    let mut asked = requests(&mut scheduler, now);
    let expected = (0..8).map(|i| ([A, B][i as usize % 2], Query::Blocks(i * 8..(i + 1) * 8)));
    assert_eq!(
        asked.iter().map(|(_, peer, query)| (*peer, query.clone())).collect::<Vec<_>>(),
        expected.collect::<Vec<_>>()
    );
    for _round_trip in 0..4 {
        for (id, _, query) in asked {
            let Query::Blocks(blocks) = query else { panic!() };
            scheduler.handle_changes(FEED, &changes(100_000, blocks));
            scheduler.handle_outcome(now, id, Outcome::Stored);
        }
        asked = requests(&mut scheduler, now);
    }
    let size =
        |query: &Query| if let Query::Blocks(blocks) = query { blocks.clone().count() } else { 0 };
    assert_eq!(asked.iter().map(|(.., query)| size(query)).max(), Some(256));
}

/// A peer whose copy has 100 blocks, and that says which of them it has and which are gone.
fn report(scheduler: &mut Scheduler, peer: PeerId, has: Range<u64>, gone: Option<Range<u64>>) {
    scheduler.handle_open(peer, FEED);
    let lacking = gone.map(|gone| Lacking { gone: gone.into(), ..Lacking::default() });
    let keeping = Keeping { lacking, ..Keeping::default() };
    let report = Report { length: 100, gained: has.into(), keeping, ..Report::default() };
    scheduler.handle_report(peer, FEED, &report);
}

#[test]
fn blocks_are_gone_once_every_peer_says_so_and_until_one_has_them() {
    let mut scheduler = Scheduler::seeded(1);
    scheduler.handle_changes(FEED, &changes(100, 0..0));
    report(&mut scheduler, B, 0..0, Some(0..0));
    report(&mut scheduler, A, 60..100, Some(0..60));
    assert!(scheduler.gone(FEED).is_empty(), "the other peer may still get them");
    assert_eq!(
        scheduler.poll_announcement(B).unwrap().keeping.lacking.unwrap().gone,
        (0..60).into()
    );

    report(&mut scheduler, B, 0..0, Some(0..50));
    assert_eq!(scheduler.gone(FEED), (0..50).into());
    report(&mut scheduler, PeerId(3), 20..100, None);
    assert_eq!(scheduler.gone(FEED), (0..20).into());
}

#[test]
fn nothing_more_is_gone_while_a_supplier_is_away() {
    let writer = NodeId(SecretKey::from_seed(&[1; 32]).key());
    let mut scheduler = Scheduler::seeded(1);
    scheduler.handle_changes(FEED, &changes(100, 0..0));
    scheduler.set_suppliers(FEED, vec![writer], 0);
    let writer_returns = |scheduler: &mut Scheduler, start| {
        scheduler.handle_open(A, FEED);
        let lacking = Some(Lacking { gone: (0..start).into(), ..Lacking::default() });
        let keeping = Keeping { lacking, ..Keeping::default() };
        let (sender, gained) = (Some(writer), (start..100).into());
        let report = Report { sender, length: 100, gained, keeping, ..Report::default() };
        scheduler.handle_report(A, FEED, &report);
    };
    writer_returns(&mut scheduler, 10);
    report(&mut scheduler, B, 60..100, Some(0..60));
    assert_eq!((scheduler.gone(FEED), scheduler.awaited(FEED)), ((0..10).into(), None));

    scheduler.handle_disconnect(A);
    let awaited = Awaited { blocks: (10..60).into(), peers: vec![writer] };
    assert_eq!((scheduler.gone(FEED), scheduler.awaited(FEED)), ((0..10).into(), Some(&awaited)));
    let told = scheduler.poll_announcement(B).unwrap().keeping.lacking.unwrap();
    assert_eq!(told.gone, (0..10).into());

    writer_returns(&mut scheduler, 30);
    assert_eq!((scheduler.gone(FEED), scheduler.awaited(FEED)), ((0..30).into(), None));
    scheduler.handle_disconnect(A);
    scheduler.handle_disconnect(B);
    assert_eq!(scheduler.awaited(FEED).unwrap().blocks, (30..60).into());
    let downstream = PeerId(3);
    report(&mut scheduler, downstream, 0..0, Some(0..30));
    scheduler.set_suppliers(FEED, vec![writer], 60);
    let told = scheduler.poll_announcement(downstream).unwrap().keeping.lacking.unwrap();
    assert_eq!(told.gone, (0..60).into());
    scheduler.handle_disconnect(downstream);
    assert_eq!((scheduler.gone(FEED), scheduler.awaited(FEED)), ((0..60).into(), None));
}

#[test]
fn only_what_a_subscriber_has_flushed_counts_as_delivered() {
    let mut scheduler = Scheduler::seeded(1);
    scheduler
        .handle_changes(FEED, &Changes { unflushed: (80..90).into(), ..changes(100, 60..100) });
    report(&mut scheduler, A, 60..100, Some(0..60));
    report(&mut scheduler, B, 0..100, Some(0..0));
    assert_eq!(scheduler.poll_announcement(A).unwrap().keeping.delivered, 0);

    scheduler.set_policy(FEED, Policy { is_replica: true, ..Policy::default() });
    assert_eq!(scheduler.poll_announcement(A).unwrap().keeping.delivered, 80);
    assert_eq!(scheduler.poll_announcement(B).unwrap().keeping.delivered, 0, "it has more to give");

    let keeping = Keeping { marked: 100, ..Keeping::default() };
    scheduler.handle_report(A, FEED, &Report { keeping, ..Report::default() });
    let mut dated = changes(100, 0..0);
    dated.summary.marked = 70;
    scheduler.handle_changes(FEED, &dated);
    assert_eq!(scheduler.poll_announcement(A).unwrap().keeping.delivered, 70, "marks come too");
}

#[test]
fn a_request_that_crosses_an_expiry_is_made_again_at_once() {
    for is_news_first in [true, false] {
        let (mut scheduler, now) = (downloading(8), Instant::now());
        let (id, ..) = requests(&mut scheduler, now)[0];
        let expiry = Report { lost: (0..3).into(), ..Report::default() };
        if is_news_first {
            scheduler.handle_report(A, FEED, &expiry);
            scheduler.handle_outcome(now, id, Outcome::Failed);
        } else {
            scheduler.handle_outcome(now, id, Outcome::Failed);
            scheduler.handle_report(A, FEED, &expiry);
        }
        assert_eq!(requests(&mut scheduler, now)[0].2, Query::Blocks(3..8));
    }
}

#[test]
fn a_reader_goes_before_background_work_and_a_bulk_copy_starves_no_feed() {
    let (mut scheduler, now) = (downloading(100_000), Instant::now());
    scheduler.set_want(FEED, WantId(5), Some(Want::Blocks((90_000..90_001).into())));
    assert_eq!(requests(&mut scheduler, now)[0].2, Query::Blocks(90_000..90_001));

    let log = DiscoveryKey([2; 32]);
    scheduler.handle_changes(log, &changes(1, 0..0));
    scheduler.set_want(log, WantId(0), Some(Want::Background((0..1).into())));
    join(&mut scheduler, A, log, 1);
    assert_eq!(requests(&mut scheduler, now).len(), 1);
}

#[test]
fn the_last_range_does_not_wait_for_a_slow_peer() {
    let (mut scheduler, start) = (downloading(8), Instant::now());
    let stalled = requests(&mut scheduler, start)[0].0;
    join(&mut scheduler, B, FEED, 8);
    assert_eq!(requests(&mut scheduler, start), []);

    let later = scheduler.poll_timeout().unwrap();
    assert!(later < start + Duration::from_secs(1));
    scheduler.handle_timeout(later);
    let [(id, B, _)] = requests(&mut scheduler, later)[..] else { panic!() };
    scheduler.handle_changes(FEED, &changes(8, 0..8));
    scheduler.handle_outcome(later, id, Outcome::Stored);
    assert!(
        std::iter::from_fn(|| scheduler.poll_action(later))
            .any(|action| action == Action::Cancel(stalled))
    );
    assert_eq!(scheduler.poll_timeout(), None, "an idle feed has no timer");
}

#[test]
fn ranges_that_no_other_peer_has_come_first() {
    let (mut scheduler, now) = (downloading(10_240), Instant::now());
    scheduler.handle_open(B, FEED);
    let gained = Runs::from(0..10_240).without(&(5120..6144).into());
    scheduler.handle_report(B, FEED, &Report { length: 10_240, gained, ..Report::default() });
    let from_a = requests(&mut scheduler, now).into_iter().filter(|(_, peer, _)| *peer == A);
    let from_a: Runs = from_a
        .map(|(.., query)| if let Query::Blocks(blocks) = query { blocks } else { 0..0 })
        .collect();
    assert!(from_a.count() == 32 && from_a.count_within(5120..6144) == 32, "{from_a:?}");
}

#[test]
fn a_peer_ten_times_as_fast_has_far_more_in_flight() {
    let windows = [4u64 << 20, 40 << 20].map(|rate| {
        let mut pace = pace::Pace::default();
        pace.answered(0, Duration::from_millis(10));
        (0..200).for_each(|_| {
            pace.answered(
                pace.request_size(),
                Duration::from_millis(10 + pace.window * 1000 / rate),
            )
        });
        pace.window
    });
    assert!(windows[1] > 5 * windows[0], "{windows:?}");
}

#[test]
fn a_download_on_a_short_path_gives_way_for_a_while_after_a_push() {
    let window_after = |pace: &mut pace::Pace, answers, millis| {
        for _ in 0..answers {
            pace.answered(pace.request_size(), Duration::from_millis(millis));
        }
        pace.window
    };
    let mut near = pace::Pace::default();
    let full = window_after(&mut near, 50, 2);
    near.pushed();
    assert!(window_after(&mut near, 50, 2) < full / 4);
    assert_eq!(window_after(&mut near, 200, 2), full);

    let mut far = pace::Pace::default();
    let full = window_after(&mut far, 50, 100);
    far.pushed();
    assert_eq!(window_after(&mut far, 50, 100), full);
}

#[test]
fn a_failing_peer_is_asked_ever_more_rarely() {
    let (mut scheduler, start) = (downloading(8), Instant::now());
    let (mut now, mut asked) = (start, 0);
    while now < start + Duration::from_secs(60) {
        for (id, ..) in requests(&mut scheduler, now) {
            scheduler.handle_outcome(now, id, Outcome::Failed);
            asked += 1;
        }
        now = scheduler.poll_timeout().unwrap();
        scheduler.handle_timeout(now);
    }
    assert_eq!(asked, 8);
}

#[test]
fn heads_are_linked_before_blocks_are_fetched() {
    let (mut scheduler, now) = (downloading(100), Instant::now());
    scheduler.handle_changes(FEED, &Changes { loose: vec![5], ..changes(100, 0..5) });
    let [(id, A, Query::Consistency(5))] = requests(&mut scheduler, now)[..] else { panic!() };
    scheduler.handle_outcome(now, id, Outcome::Failed);
    assert_eq!(requests(&mut scheduler, now)[0].2, Query::Blocks(5..8));
}

#[test]
fn a_head_that_comes_loose_again_is_asked_about_again() {
    let (mut scheduler, now) = (downloading(100), Instant::now());
    for _ in 0..2 {
        scheduler.handle_changes(FEED, &Changes { loose: vec![5], ..changes(100, 0..100) });
        let [(id, A, Query::Consistency(5))] = requests(&mut scheduler, now)[..] else { panic!() };
        scheduler.handle_changes(FEED, &changes(100, 0..0));
        scheduler.handle_outcome(now, id, Outcome::Stored);
    }
}

#[test]
fn news_for_a_peer_that_does_not_read_is_merged_and_small_appends_are_pushed() {
    let mut scheduler = Scheduler::default();
    scheduler.handle_changes(FEED, &changes(0, 0..0));
    scheduler.handle_open(A, FEED);
    scheduler.handle_report(A, FEED, &Report { follow: true, ..Report::default() });
    scheduler.poll_announcement(A).unwrap();
    scheduler.handle_changes(FEED, &changes(1, 0..1));
    assert_eq!(scheduler.poll_announcement(A).unwrap().push, Some(0..1));

    (2..1000)
        .for_each(|length| scheduler.handle_changes(FEED, &changes(length, length - 1..length)));
    let merged = scheduler.poll_announcement(A).unwrap();
    assert_eq!((merged.head_since, merged.push, merged.gained), (Some(1), None, (1..999).into()));
    assert_eq!(scheduler.poll_announcement(A), None);
}

#[test]
fn a_push_is_not_pushed_back() {
    let mut scheduler = downloading(0);
    scheduler.handle_report(A, FEED, &Report { follow: true, ..Report::default() });
    scheduler.poll_announcement(A).unwrap();
    assert!(scheduler.handle_push(A, FEED, 0..1));
    scheduler.handle_changes(FEED, &changes(1, 0..1));
    assert_eq!(scheduler.poll_announcement(A).unwrap().push, None);
}

#[test]
fn a_writer_asks_for_no_pushes() {
    let mut scheduler = downloading(0);
    scheduler.handle_report(A, FEED, &Report { length: 1, ..Report::default() });
    assert!(scheduler.poll_announcement(A).unwrap().follow);
    scheduler.set_policy(FEED, Policy { is_writer: true, ..Policy::default() });
    assert_eq!(scheduler.poll_announcement(A).map(|told| told.follow), Some(false));
}

#[test]
fn a_fragmented_copy_is_announced_in_bounded_messages() {
    let held: Runs = (0..10_000).map(|i| 2 * i..2 * i + 1).collect();
    let mut scheduler = Scheduler::default();
    scheduler.handle_changes(FEED, &Changes { gained: held.clone(), ..changes(20_000, 0..0) });
    scheduler.handle_open(A, FEED);
    let mut told = Runs::default();
    while let Some(announcement) = scheduler.poll_announcement(A) {
        assert!(
            announcement.gained.run_count() + announcement.lost.run_count() <= MAX_ANNOUNCED_RUNS
        );
        told.insert_all(&announcement.gained);
    }
    assert_eq!(told, held);
}

#[test]
fn three_separate_faults_shut_a_peer_out_for_a_while() {
    let (mut reputation, start) = (Reputation::default(), Instant::now());
    let at = |seconds| start + Duration::from_secs(seconds);
    assert!(
        !(0..10).any(|_| reputation.record_fault('a', at(0), at(1))),
        "one batch of answers is one fault"
    );
    assert!(!reputation.record_fault('a', at(2), at(3)));
    assert!(reputation.record_fault('a', at(4), at(5)));
    assert!(!reputation.is_shut_out('b', at(5)) && !reputation.is_shut_out('a', at(5) + BAN));
}

#[test]
fn a_head_that_was_missed_is_asked_for_until_it_arrives() {
    let (mut scheduler, now) = (Scheduler::seeded(1), Instant::now());
    scheduler.handle_changes(FEED, &changes(10, 0..10));
    join(&mut scheduler, A, FEED, 20);
    let [(id, A, Query::Head)] = requests(&mut scheduler, now)[..] else { panic!() };
    scheduler.handle_outcome(now, id, Outcome::Failed);
    assert_eq!(requests(&mut scheduler, now), []);

    let later = scheduler.poll_timeout().unwrap();
    scheduler.handle_timeout(later);
    let [(id, A, Query::Head)] = requests(&mut scheduler, later)[..] else { panic!() };
    scheduler.handle_changes(FEED, &changes(20, 0..0));
    scheduler.handle_outcome(later, id, Outcome::Stored);
    assert_eq!((requests(&mut scheduler, later), scheduler.poll_timeout()), (vec![], None));
}
