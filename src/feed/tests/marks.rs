//! Time marks: what they say, and which blocks a time leads to.

use fastrand::Rng;

use super::*;
use crate::merkle::{Edge, Mark, ProofError, Time};
use crate::storage::Name;

const DAY: u64 = 24 * 3600 * 1000;
const ALL_MARKS: Query = Query::Marks { after: 0, limit: MAX_MARKS };

/// A writer with one block for each of `times`.
fn dated(times: &[u64]) -> Copy {
    let writer = Copy::writer(HashKind::default());
    for &time in times {
        let append = writer.store.begin_append().unwrap().write(&Blocks::join(["x"]).unwrap());
        append.unwrap().dated(Time(time)).commit().unwrap();
    }
    writer
}

fn marks(copy: &Copy) -> Vec<Mark> {
    let Ok(Some(Answer::Marks(marks))) = copy.store.answer(&ALL_MARKS) else { panic!() };
    marks
}

fn first_since(copy: &Copy, time: u64, now: u64) -> u64 {
    let before = copy.store.boundary(Edge::Since(Time(time)), Time(now)).unwrap().before;
    before.map_or(0, |mark| mark.blocks.end)
}

fn end_until(copy: &Copy, time: u64) -> u64 {
    let after = copy.store.boundary(Edge::Until(Time(time)), Time(time)).unwrap().after;
    after.map_or(copy.store.summary().length, |mark| mark.blocks.start)
}

#[test]
fn the_appends_of_a_second_share_a_mark() {
    let writer = dated(&[1000, 1400, 1999, 2000, 7300, 7400]);
    writer.store.close_mark(Some(Time(7900))).unwrap();
    assert_eq!(writer.store.summary().marked, 4, "the last second is not over");
    writer.store.close_mark(Some(Time(8000))).unwrap();
    let found: Vec<_> = marks(&writer).into_iter().map(|mark| (mark.time.0, mark.blocks)).collect();
    assert_eq!(found, [(1999, 0..3), (2000, 3..4), (7400, 4..6)]);
}

#[test]
fn a_time_leads_to_all_its_blocks_also_where_the_clock_steps_back() {
    for seed in 0..60 {
        let (mut rng, mut clock) = (Rng::with_seed(seed), 100u64);
        let mut tick = || {
            clock = if rng.u8(..6) == 0 { clock - rng.u64(1..4) } else { clock + rng.u64(1..4) };
            clock * 1000
        };
        let times: Vec<_> = (0..20).map(|_| tick()).collect();
        let writer = dated(&times);
        if seed % 2 == 0 {
            writer.store.close_mark(None).unwrap();
        }
        for time in (90..170).map(|second| second * 1000) {
            let first = times.iter().position(|&own| own >= time).unwrap_or(times.len());
            let end = times.iter().rposition(|&own| own <= time).map_or(0, |last| last + 1);
            assert_eq!(first_since(&writer, time, 200_000), first as u64, "{time} in {times:?}");
            assert_eq!(end_until(&writer, time), end as u64, "{time} in {times:?}");
        }
    }
}

#[test]
fn a_clock_that_was_once_a_year_ahead_does_not_stop_expiry() {
    let writer = dated(&[DAY, 2 * DAY, 400 * DAY, 401 * DAY, 3 * DAY, 4 * DAY, 5 * DAY]);
    writer.store.close_mark(None).unwrap();
    assert_eq!(first_since(&writer, 3 * DAY, 9 * DAY), 2, "they count with the next mark");
    assert_eq!(first_since(&writer, 4 * DAY, 9 * DAY), 5);
}

#[test]
fn a_rotten_or_freed_mark_only_makes_times_coarser() {
    let writer = dated(&[1000, 2000, 3000, 4000, 5000, 6000]);
    writer.store.close_mark(None).unwrap();
    writer.disk.tamper(Name::Marks, |bytes| bytes[4 * 128 + 5] ^= 1);
    writer.store.free_marks(2).unwrap();
    let ends: Vec<_> = marks(&writer).iter().map(|mark| mark.blocks.end).collect();
    assert_eq!(ends, [2, 3, 5, 6]);
    assert_eq!([4000, 5000, 6000].map(|time| first_since(&writer, time, DAY)), [3, 3, 5]);
}

#[test]
fn a_copy_takes_only_marks_that_the_writer_signed() {
    let (writer, copy) = (dated(&[1000, 2000, 3000]), Copy::replica());
    writer.store.close_mark(None).unwrap();
    let forgeries: [fn(&mut Vec<Mark>); 5] = [
        |marks| marks[1].time.0 -= 1,
        |marks| marks[2].blocks.end += 1,
        |marks| marks[0].tree_hash[0] ^= 1,
        |marks| marks.swap(0, 1),
        Vec::clear,
    ];
    for forge in forgeries {
        let mut forged = marks(&writer);
        forge(&mut forged);
        let refused = copy.store.accept(&ALL_MARKS, &Answer::Marks(forged));
        assert!(matches!(refused, Err(AcceptError::Invalid(ProofError::Mark))));
    }
    assert!(!copy.store.is_dated());
    copy.fetch(&writer, ALL_MARKS).unwrap();
    assert_eq!(marks(&copy.duplicate()), marks(&writer));
}

#[test]
fn an_export_and_its_import_keep_the_marks() {
    let writer = dated(&[1000, 2000, 3000]);
    let (exported, imported) = (MemoryFolder::default(), MemoryFolder::default());
    writer.store.export(&exported.folder(), false, &Meter::default()).unwrap();
    Import::open(exported.folder())
        .unwrap()
        .copy_to(&imported.folder(), &Meter::default())
        .unwrap();
    assert_eq!(marks(&Copy::open(imported)), marks(&writer));
    assert_eq!(marks(&writer).len(), 3);
}
