//! Fails the disk at every write and flush of a scenario, and compares what survives with a model.
//!
//! Each scenario is run once to count its steps, and then again for every step and every
//! [`Disaster`]. Recovery is interrupted in the same ways. `FEEDMESH_CRASH_SEEDS` sets the number
//! of scenarios of each kind, or with `A..B` their seeds.

use fastrand::Rng;

use super::sparse::history;
use super::*;
use crate::merkle::tests::random_blocks;
use crate::merkle::{Edge, Time};
use crate::storage::memory::Fault;
use crate::storage::{Position, Producer};

const PRODUCER: Producer = Producer::File([1; 16]);
/// Every other append falls into the same second as the one before.
const TICK: u64 = 500;

#[derive(Clone, Copy, Debug)]
enum Disaster {
    /// Unflushed writes are lost, torn or reordered.
    PowerCut,
    /// The cache survives, and the next process runs on it until the power fails too.
    Kill,
    /// One write or flush fails, and the process carries on.
    Error,
    DiskFull,
}

#[derive(Clone, Debug)]
enum Op {
    /// Batches that share a commit.
    Append(Vec<Vec<Vec<u8>>>),
    /// Blocks, or none, with a position that no other operation has.
    Ship(Vec<Vec<u8>>, u64),
    Abandon(Vec<Vec<u8>>),
    Accept(Query, Answer),
    Clear(Range<u64>),
    /// Clears the blocks below this, and frees their marks.
    Expire(u64),
    Checkpoint,
    Reopen,
}

#[derive(Clone, Default)]
struct Model {
    /// The blocks of the feed, as far as they are certain.
    truth: Vec<Vec<u8>>,
    /// Longer states of the feed that failed appends may have left.
    in_doubt: Vec<Vec<Vec<u8>>>,
    /// What was acknowledged, or seen by anyone, and must survive.
    length: u64,
    held: Runs,
    cleared: Runs,
    /// The positions that may be in force. There are several only after one without blocks failed.
    positions: Vec<Option<Vec<u8>>>,
    /// The position of the append that is in doubt.
    position_in_doubt: Option<Vec<u8>>,
    clock: u64,
    /// When each block was appended here.
    times: Vec<(u64, Time)>,
}

struct Scenario {
    start: MemoryFolder,
    model: Model,
    ops: Vec<Op>,
}

impl Model {
    /// Returns whether the operation succeeded.
    fn run(&mut self, copy: &mut Copy, op: &Op) -> bool {
        let store = copy.store.clone();
        let succeeded = match op {
            Op::Append(batches) => self.append(&store, batches).is_ok(),
            Op::Ship(blocks, value) => {
                self.ship(&store, blocks, value.to_be_bytes().into()).is_ok()
            }
            Op::Expire(start) => {
                let start = store.summary().length.min(*start);
                return self.run(copy, &Op::Clear(0..start)) && store.free_marks(start).is_ok();
            }
            Op::Abandon(blocks) => store
                .begin_append()
                .and_then(|append| append.write(&Blocks::join(blocks).unwrap()))
                .is_ok(),
            Op::Accept(query, answer) => {
                if let Answer::Slice(slice) = answer {
                    self.cleared.remove(slice.range());
                }
                match store.accept(query, answer) {
                    Err(AcceptError::Storage(_)) => false,
                    result => result.map(|()| true).unwrap(),
                }
            }
            Op::Clear(blocks) => {
                let blocks = blocks.start..blocks.end.min(store.summary().length);
                self.held.remove(blocks.clone());
                store.clear(blocks.clone()).map(|()| self.cleared.insert(blocks)).is_ok()
            }
            Op::Checkpoint => store
                .close_mark(Some(Time(self.clock + TICK)))
                .and_then(|()| store.checkpoint())
                .and_then(
                    |()| if self.clock.is_multiple_of(3) { store.free_redo() } else { Ok(()) },
                )
                .map(|()| {
                    (self.length, self.held) = (store.summary().length, store.held(Runs::clone))
                })
                .is_ok(),
            Op::Reopen => {
                // The old store must not go on after a flush that it has not seen fail.
                let store =
                    Store::open(copy.disk.folder()).or_else(|_| Store::open(copy.disk.folder()));
                store.map(|store| copy.store = store.into()).is_ok()
            }
        };
        self.observe(copy);
        // What a copy reports to its peers as durable counts as acknowledged.
        if !matches!(op, Op::Clear(_)) {
            self.held.insert(0..copy.store.summary().durable);
        }
        succeeded
    }

    fn append(&mut self, store: &Arc<Store>, batches: &[Vec<Vec<u8>>]) -> Result<(), AppendError> {
        let (mut append, mut feed) = (store.begin_append()?, self.truth.clone());
        (self.in_doubt, self.position_in_doubt) = (Vec::new(), None);
        for batch in batches {
            append = append.write(&Blocks::join(batch).unwrap())?;
            append.sign();
            feed.extend_from_slice(batch);
            self.in_doubt.push(feed.clone());
        }
        self.clock += TICK;
        assert_eq!(append.dated(Time(self.clock)).commit()?.end, feed.len() as u64);
        Ok(())
    }

    fn ship(
        &mut self,
        store: &Arc<Store>,
        blocks: &[Vec<u8>],
        value: Vec<u8>,
    ) -> Result<(), AppendError> {
        let mut append = store.begin_append()?;
        (self.in_doubt, self.position_in_doubt) = (Vec::new(), None);
        if blocks.is_empty() {
            self.positions.push(Some(value.clone()));
        } else {
            append = append.write(&Blocks::join(blocks).unwrap())?;
            self.in_doubt.push([&self.truth[..], blocks].concat());
            self.position_in_doubt = Some(value.clone());
        }
        self.clock += TICK;
        let position = Position { producer: PRODUCER, value: value.clone() };
        append.dated(Time(self.clock)).reaching(position).commit()?;
        self.positions = vec![Some(value)];
        Ok(())
    }

    /// An append that has become visible may have been announced, so it counts as acknowledged.
    fn observe(&mut self, copy: &Copy) {
        let length = copy.store.summary().length;
        if length > self.truth.len() as u64 {
            let feed = self
                .in_doubt
                .iter()
                .find(|feed| feed.len() as u64 == length)
                .expect("only whole batches appear");
            let known = self.truth.len() as u64;
            self.held.insert(known..length);
            (self.truth, self.length) = (feed.clone(), length);
            self.times.extend((known..length).map(|block| (block, Time(self.clock))));
            if let Some(position) = self.position_in_doubt.take() {
                self.positions = vec![Some(position)];
            }
        }
    }

    fn check(&mut self, copy: &Copy) {
        self.observe(copy);
        let held = copy.store.held(Runs::clone);
        assert!(copy.store.summary().length >= self.length, "an acknowledged head is lost");
        assert!(self.held.without(&held).is_empty(), "acknowledged blocks are lost");
        assert_eq!(self.cleared.without(&held), self.cleared, "cleared blocks are back");
        copy.assert_sound(&self.truth);

        let position = copy.store.positions().unwrap().pop().map(|position| position.value);
        assert!(self.positions.contains(&position), "the position is not that of the blocks");
        self.check_marks(copy);
    }

    /// A block may be dated too late, which only keeps it longer, but never too early.
    fn check_marks(&self, copy: &Copy) {
        for &(block, time) in &self.times {
            let boundary = copy.store.boundary(Edge::Since(time), Time::now()).unwrap();
            assert!(boundary.is_valid(&copy.store.key(), Edge::Since(time)));
            assert!(boundary.before.is_none_or(|old| old.blocks.end <= block), "dated too early");
            let after = boundary.after.expect("the newest blocks have a time");
            assert!(after.blocks.end <= self.length, "a mark for blocks that are not there");
        }
    }
}

impl Scenario {
    fn appending(rng: &mut Rng) -> Self {
        let blocks = |rng: &mut Rng| random_blocks(&mut rng.fork(), rng.u64(1..6));
        let ops = (0..9).map(|step| match rng.u8(..13) {
            0..=2 => Op::Append((0..rng.usize(1..3)).map(|_| blocks(rng)).collect()),
            3 | 9 | 10 => Op::Ship(blocks(rng), step),
            11 => Op::Ship(Vec::new(), step),
            12 => Op::Expire(rng.u64(1..16)),
            4 => Op::Abandon(blocks(rng)),
            5 => Op::Clear(random_range(rng, 8)),
            6 => Op::Reopen,
            _ => Op::Checkpoint,
        });
        Self {
            ops: ops.collect(),
            start: Copy::writer(HashKind::default()).disk,
            model: Model { positions: vec![None], ..Model::default() },
        }
    }

    /// Fills the redo file more than once, with appends between that are too large for it.
    fn appending_steadily(rng: &mut Rng) -> Self {
        let ops = (0..12).map(|step| {
            let size = if rng.u8(..6) == 0 { 800 } else { rng.usize(..400) };
            let blocks = vec![vec![step as u8 + 1; size]];
            match rng.u8(..10) {
                0 => Op::Checkpoint,
                1..=3 => Op::Ship(blocks, step),
                _ => Op::Append(vec![blocks]),
            }
        });
        Self { ops: ops.collect(), ..Self::appending(rng) }
    }

    /// With `restored`, the copy is the writer's own, from an old backup.
    fn replicating(rng: &mut Rng, restored: bool) -> Self {
        let (truth, snapshots) = history(rng);
        let mut ops: Vec<_> = (0..10)
            .map(|_| {
                let source = &snapshots[rng.usize(..snapshots.len())].store;
                let query = match rng.u8(..12) {
                    11 => return Op::Expire(rng.u64(1..30)),
                    0..=4 => Query::Blocks(random_range(rng, source.summary().length)),
                    5 => Query::Consistency(snapshots[0].store.summary().length),
                    6 => return Op::Clear(random_range(rng, 20)),
                    7 => return Op::Reopen,
                    _ => return Op::Checkpoint,
                };
                source
                    .answer(&query)
                    .unwrap()
                    .map_or(Op::Checkpoint, |answer| Op::Accept(query, answer))
            })
            .collect();
        ops.push(Op::Checkpoint);
        let start = if restored { snapshots[0].duplicate() } else { Copy::replica() };
        let model = Model {
            truth,
            length: start.store.summary().length,
            held: start.store.held(Runs::clone),
            positions: vec![None],
            ..Model::default()
        };
        Self { start: start.disk, model, ops }
    }

    /// Returns the number of steps that the disk saw before recovery.
    fn play(&self, disaster: Option<(u64, Disaster)>, rng: &mut Rng) -> u64 {
        let (disk, mut model) = (self.start.duplicate(), self.model.clone());
        let mut copy = Copy::open(disk.clone());
        let fault = disaster.map(|(step, disaster)| match disaster {
            Disaster::PowerCut | Disaster::Kill => (step, Fault::Dead),
            Disaster::Error => (step, Fault::Once),
            Disaster::DiskFull => (step, Fault::Full),
        });
        fault.into_iter().for_each(|(step, fault)| disk.fail_after(step, fault));
        for op in &self.ops {
            let succeeded = model.run(&mut copy, op);
            assert!(succeeded || fault.is_some(), "{op:?} failed on a healthy disk");
            if !succeeded && matches!(fault, Some((_, Fault::Dead))) {
                break;
            }
        }
        let steps = disk.steps();
        disk.heal();
        match disaster {
            Some((_, Disaster::PowerCut)) => disk.cut_power(rng),
            Some((_, Disaster::Kill)) => {}
            // The same process goes on to claim durability once the disk works again.
            _ => {
                assert!(
                    model.run(&mut copy, &Op::Checkpoint) || model.run(&mut copy, &Op::Checkpoint)
                );
                disk.cut_power(rng);
            }
        }

        // Recovery itself dies at each of its steps, until one run gets through.
        for step in 0.. {
            let (disk, mut model) = (disk.duplicate(), model.clone());
            let mut copy = Copy { disk: disk.clone(), store: copy.store.clone() };
            disk.fail_after(step, Fault::Dead);
            let recovered =
                model.run(&mut copy, &Op::Reopen) && model.run(&mut copy, &Op::Checkpoint);
            // Checking every one of these as well would take ten times as long.
            if recovered || rng.u8(..4) == 0 {
                disk.cut_power(rng);
                let copy = Copy::open(disk);
                model.check(&copy);
                if recovered && copy.store.is_writable() {
                    model.truth.truncate(copy.store.summary().length as usize);
                    model.append(&copy.store, &[vec![b"life goes on".to_vec()]]).unwrap();
                    model.check(&copy);
                }
            }
            if recovered {
                break;
            }
        }
        steps
    }
}

fn crash_everywhere(name: &str, seeds: u64, build: impl Fn(&mut Rng) -> Scenario) {
    let seeds = chosen_seeds("FEEDMESH_CRASH_SEEDS", seeds);
    let mut points = 0;
    for seed in seeds.clone() {
        let rng = &mut Rng::with_seed(seed);
        let scenario = build(rng);
        for step in 0..scenario.play(None, rng) {
            for disaster in
                [Disaster::PowerCut, Disaster::Kill, Disaster::Error, Disaster::DiskFull]
            {
                let play =
                    std::panic::AssertUnwindSafe(|| scenario.play(Some((step, disaster)), rng));
                assert!(
                    std::panic::catch_unwind(play).is_ok(),
                    "{name}, seed {seed}: {disaster:?} at step {step}"
                );
                points += 1;
            }
        }
    }
    println!("{name}: {points} crash points");
    assert!(points >= 100 * seeds.count());
}

#[test]
fn a_writer_loses_no_acknowledged_append() {
    crash_everywhere("appending", 10, Scenario::appending);
}

#[test]
fn a_busy_writer_loses_no_acknowledged_append() {
    crash_everywhere("appending steadily", 4, Scenario::appending_steadily);
}

#[test]
fn a_replica_claims_nothing_unproven() {
    crash_everywhere("replicating", 28, |rng| Scenario::replicating(rng, false));
}

#[test]
fn a_restored_writer_does_not_take_fetched_heads_for_its_own_appends() {
    crash_everywhere("restoring", 28, |rng| Scenario::replicating(rng, true));
}

#[test]
fn a_stream_is_whole_or_absent_whichever_write_or_flush_fails() {
    // The second batch sets off a flush beside the writes.
    let batches = [15 << 20, 1 << 20, 1].map(|size| Blocks::chunked(vec![7; size].into(), 1 << 24));
    for step in 0.. {
        let feed = Copy::with(["before"]).duplicate();
        let before = feed.disk.steps();
        feed.disk.fail_after(step, Fault::Once);
        let append = feed.store.begin_append().unwrap();
        let appended =
            append.write_stream(batches.clone().into_iter().map(Ok)).and_then(Append::commit);
        if appended.is_ok() {
            assert_eq!(feed.disk.steps() - before, step, "no failure went unnoticed");
            feed.disk.cut_power(&mut fastrand::Rng::with_seed(step));
        }
        let reopened = Copy::open(feed.disk);
        assert!(reopened.store.verify(&Meter::default()).unwrap().is_clean(), "step {step}");
        assert_eq!(reopened.held().len(), if appended.is_ok() { 4 } else { 1 }, "step {step}");
        if appended.is_ok() {
            return;
        }
    }
}
