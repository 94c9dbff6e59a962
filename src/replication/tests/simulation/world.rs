//! The hosts, their wires, and what each event does to them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use fastrand::Rng;

use crate::feed::tests::{Copy, random_range};
use crate::feed::{AcceptError, Answer, News, Query};
use crate::keys::{DiscoveryKey, SecretKey};
use crate::merkle::tests::random_blocks;
use crate::merkle::{Blocks, HashKind, Slice, Time};
use crate::names::NodeId;
use crate::replication::*;
use crate::runs::Runs;
use crate::storage::Name;

pub(super) const FEED: DiscoveryKey = DiscoveryKey([0; 32]);
pub(super) const WRITER: usize = 0;
/// Milliseconds of trouble, and then of calm in which everything must settle. The slowest wires
/// carry one block in four seconds.
const TROUBLE: u64 = 20_000;
const CALM: u64 = 1_200_000;
const STALL_TIMEOUT: u64 = 60_000;
const MAX_HOSTS: u8 = 8;

pub(super) static IDS: LazyLock<Vec<NodeId>> = LazyLock::new(|| {
    (0..MAX_HOSTS).map(|host| NodeId(SecretKey::from_seed(&[host; 32]).key())).collect()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Character {
    Honest,
    /// Claims every block, and corrupts what it sends.
    Liar,
    /// Claims every block, and never answers.
    Staller,
}

pub(super) struct Host {
    pub character: Character,
    pub copy: Copy,
    pub wanted: Runs,
    pub policy: Policy,
    /// All that it has announced as gone at some time.
    pub ever_gone: Runs,
    /// What it took for gone when that was last checked.
    pub gone: Runs,
    waits_for_suppliers: bool,
    pub suppliers: Vec<NodeId>,
    pub given_up_before: u64,
    pub scheduler: Scheduler,
    reputation: Reputation<usize>,
    timer: Option<Instant>,
}

/// A connection. Its id is the [`PeerId`] at both ends.
pub(super) struct Wire {
    pub ends: [usize; 2],
    delay: u64,
}

#[allow(clippy::large_enum_variant)]
enum Event {
    Update {
        to: usize,
        wire: PeerId,
        news: News,
        report: Report,
    },
    Request {
        to: usize,
        wire: PeerId,
        id: RequestId,
        query: Query,
        asked: Instant,
    },
    Response {
        to: usize,
        wire: PeerId,
        id: RequestId,
        query: Query,
        asked: Instant,
        answer: Option<Answer>,
    },
    Timer(usize),
    Append,
    Connect([usize; 2]),
    Partition,
    Restart(usize),
    Checkpoint(usize),
    Clear(usize),
    Expire(usize),
    WaitRunsOut(usize),
    WriterLeaves,
}

pub(super) struct World {
    pub rng: Rng,
    epoch: Instant,
    millis: u64,
    events: BTreeMap<(u64, u64), Event>,
    sequence: u64,
    pub hosts: Vec<Host>,
    pub wires: BTreeMap<PeerId, Wire>,
    pub truth: Vec<Vec<u8>>,
    /// When each block was appended.
    pub times: Vec<Time>,
    writer_is_away: bool,
    /// The scheduler takes blocks for this many times their size, so that it splits its requests.
    magnification: u64,
}

impl Host {
    fn apply_settings(&mut self) {
        self.scheduler.set_policy(FEED, self.policy.clone());
        self.scheduler.set_want(FEED, WantId(0), Some(Want::Background(self.wanted.clone())));
        self.apply_suppliers();
    }

    fn apply_suppliers(&mut self) {
        self.scheduler.set_suppliers(FEED, self.suppliers.clone(), self.given_up_before);
    }

    fn note_supplier(&mut self, wire: PeerId, id: NodeId) {
        let supplies = self.scheduler.remote_copy(wire, FEED).is_some_and(|it| it.has_been_ahead);
        if self.waits_for_suppliers && supplies && !self.suppliers.contains(&id) {
            self.suppliers.push(id);
            self.apply_suppliers();
        }
    }
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let hosts = (0..rng.usize(3..=MAX_HOSTS.into())).map(|index| {
            let character = match rng.u8(..8) {
                0 if index > 1 => Character::Liar,
                1 if index > 1 => Character::Staller,
                _ => Character::Honest,
            };
            let copy = if index == WRITER {
                Copy::writer(HashKind::ALL[rng.usize(..2)])
            } else {
                Copy::replica()
            };
            let is_sparse = index != WRITER && character == Character::Honest && rng.bool();
            let wanted = if is_sparse {
                (0..rng.u8(..4)).map(|_| random_range(&mut rng, 60)).collect()
            } else {
                (0..u64::MAX).into()
            };
            Host {
                character,
                copy,
                wanted,
                policy: Policy {
                    is_writer: index == WRITER,
                    is_replica: !is_sparse,
                    marks_until: u64::MAX,
                    ..Policy::default()
                },
                ever_gone: Runs::default(),
                gone: Runs::default(),
                waits_for_suppliers: index != WRITER && !is_sparse && rng.u8(..4) > 0,
                suppliers: Vec::new(),
                given_up_before: 0,
                scheduler: Scheduler::default(),
                reputation: Reputation::default(),
                timer: None,
            }
        });
        let mut world = Self {
            hosts: hosts.collect(),
            magnification: [1, 4096, 65_536][rng.usize(..3)],
            rng,
            epoch: Instant::now(),
            millis: 0,
            events: BTreeMap::new(),
            sequence: 0,
            wires: BTreeMap::new(),
            truth: Vec::new(),
            times: Vec::new(),
            writer_is_away: false,
        };
        world.plan();
        world
    }

    fn plan(&mut self) {
        let count = self.hosts.len();
        for host in 0..count {
            self.boot(host);
            let parent = self.rng.usize(..host.max(1));
            for other in 0..host {
                if other == parent || self.rng.u8(..3) == 0 {
                    self.sometime(Event::Connect([other, host]));
                }
            }
        }
        for _ in 0..self.rng.u8(10..30) {
            let host = self.rng.usize(..count);
            let event = match self.rng.u8(..15) {
                0..=4 => Event::Append,
                5 | 6 => Event::Partition,
                7 | 8 => Event::Restart(host),
                9 | 10 => Event::Checkpoint(host),
                11 => Event::Clear(host.max(1)),
                12 => Event::WaitRunsOut(host),
                _ => Event::Expire(host),
            };
            self.sometime(event);
        }
        if self.rng.bool() {
            self.after(TROUBLE * 2 / 3, Event::WriterLeaves);
        }
    }

    pub fn run(&mut self) {
        while let Some(((at, _), event)) =
            self.events.pop_first().filter(|((at, _), _)| *at < TROUBLE + CALM)
        {
            self.millis = at;
            self.handle(event);
            for host in 0..self.hosts.len() {
                self.drive(host);
                self.check_newly_gone(host);
            }
        }
    }

    fn handle(&mut self, event: Event) {
        let now = self.now();
        match event {
            Event::Update { wire, .. }
            | Event::Request { wire, .. }
            | Event::Response { wire, .. }
                if !self.wires.contains_key(&wire) => {}
            Event::Update { to, wire, mut news, mut report } => {
                news.push.take_if(|push| {
                    !self.hosts[to].scheduler.handle_push(wire, FEED, push.range())
                });
                let result = self.hosts[to].copy.store.accept_news(&news);
                report.length = if result.is_ok() { news.length() } else { 0 };
                self.judge(to, wire, now, result);
                self.hosts[to].scheduler.handle_report(wire, FEED, &report);
                if let Some(sender) = report.sender {
                    self.hosts[to].note_supplier(wire, sender);
                }
            }
            Event::Request { to, wire, id, query, asked } => {
                let (answer, delay) = match self.hosts[to].character {
                    Character::Staller => (None, STALL_TIMEOUT),
                    _ => (self.answer(to, &query), self.wires[&wire].delay + self.rng.u64(..40)),
                };
                self.after(
                    delay,
                    Event::Response {
                        to: self.other_end(wire, to),
                        wire,
                        id,
                        query,
                        asked,
                        answer,
                    },
                );
            }
            Event::Response { to, wire, id, query, asked, answer } => {
                let result = answer.map(|answer| self.hosts[to].copy.store.accept(&query, &answer));
                let outcome =
                    result.map_or(Outcome::Failed, |result| self.judge(to, wire, asked, result));
                self.hosts[to].scheduler.handle_outcome(now, id, outcome);
            }
            Event::Timer(host) => self.hosts[host].scheduler.handle_timeout(now),
            Event::Append => {
                let blocks = random_blocks(&mut self.rng.fork(), self.rng.u64(1..12));
                let append = self.hosts[WRITER].copy.store.begin_append().unwrap();
                let append = append.write(&Blocks::join(&blocks).unwrap()).unwrap();
                append.dated(Time(self.millis)).commit().unwrap();
                self.truth.extend(blocks);
                self.times.resize(self.truth.len(), Time(self.millis));
                self.settle(WRITER);
            }
            Event::Connect(ends) => self.connect(ends),
            Event::Partition => {
                let side: Vec<bool> = self.hosts.iter().map(|_| self.rng.bool()).collect();
                self.disconnect(|[a, b]| side[a] != side[b]);
            }
            Event::Restart(host) => {
                self.disconnect(|ends| ends.contains(&host));
                let disk = self.hosts[host].copy.disk.clone();
                disk.cut_power(&mut self.rng);
                self.hosts[host].copy = Copy::open(disk);
                self.boot(host);
            }
            Event::Checkpoint(host) => {
                let store = &self.hosts[host].copy.store;
                store
                    .close_mark(Some(Time(self.millis)))
                    .and_then(|()| store.checkpoint())
                    .unwrap();
                self.settle(host);
            }
            Event::Clear(index) => {
                let blocks = random_range(&mut self.rng, 40);
                self.give_up(index, blocks);
            }
            Event::Expire(index) => {
                let host = &mut self.hosts[index];
                let start = self.rng.u64(..=host.copy.store.summary().length);
                host.policy.expired = host.policy.expired.max(start);
                host.copy.store.free_marks(start).unwrap();
                self.give_up(index, 0..start);
            }
            Event::WaitRunsOut(index) => {
                let host = &mut self.hosts[index];
                let awaited_until = host.scheduler.awaited(FEED).map_or(0, |it| it.blocks.end());
                host.given_up_before = host.given_up_before.max(awaited_until);
                host.apply_suppliers();
            }
            Event::WriterLeaves => {
                self.writer_is_away = true;
                self.disconnect(|ends| ends.contains(&WRITER));
            }
        }
    }

    fn give_up(&mut self, index: usize, blocks: Range<u64>) {
        let host = &mut self.hosts[index];
        host.wanted.remove(blocks.clone());
        host.policy.cleared.insert(blocks.start..blocks.end.min(host.copy.store.summary().length));
        host.apply_settings();
        host.copy.store.clear(blocks).unwrap();
        self.settle(index);
    }

    /// Carries out what a host's scheduler asks for. Cancelled answers still arrive.
    fn drive(&mut self, host: usize) {
        let now = self.now();
        while let Some(action) = self.hosts[host].scheduler.poll_action(now) {
            match action {
                Action::Request { id, peer: wire, query, .. } => {
                    self.after(
                        self.wires[&wire].delay,
                        Event::Request {
                            to: self.other_end(wire, host),
                            wire,
                            id,
                            query,
                            asked: now,
                        },
                    );
                }
                Action::Announce(wire) => {
                    while let Some(announcement) =
                        self.hosts[host].scheduler.poll_announcement(wire)
                    {
                        self.announce(host, wire, announcement);
                    }
                }
                Action::Cancel(_) | Action::NoteGone(_) => {}
            }
        }
        let due = self.hosts[host].scheduler.poll_timeout();
        if let Some(at) = due.filter(|_| std::mem::replace(&mut self.hosts[host].timer, due) != due)
        {
            self.after((at - now).as_millis() as u64, Event::Timer(host));
        }
    }

    fn announce(&mut self, from: usize, wire: PeerId, announcement: Announcement) {
        let Announcement { head_since, push, gained, lost, follow, keeping, .. } = announcement;
        let to = self.other_end(wire, from);
        if let Some(lacking) = &keeping.lacking {
            self.hosts[from].ever_gone.insert_all(&lacking.all());
        }
        if keeping.delivered > 0 && self.rng.u8(..4) == 0 {
            self.check_delivered(from, to, keeping.delivered);
        }
        let mut news = head_since
            .map(|since| self.hosts[from].copy.store.news(since, push))
            .unwrap_or_default();
        let mut report =
            Report { sender: Some(IDS[from]), length: 0, gained, lost, follow, keeping };
        if self.hosts[from].character != Character::Honest {
            (report.gained, report.lost) = ((0..1000).into(), Runs::default());
        }
        if self.hosts[from].character == Character::Liar {
            news.push.iter_mut().for_each(|push| corrupt(push, &mut self.rng));
            news.head
                .iter_mut()
                .filter(|_| self.rng.u8(..4) == 0)
                .for_each(|head| head.roots[0].hash[0] ^= 1);
        }
        self.after(self.wires[&wire].delay, Event::Update { to, wire, news, report });
    }

    fn answer(&mut self, host: usize, query: &Query) -> Option<Answer> {
        // An answer may stop early.
        let query = match query {
            Query::Blocks(blocks) if self.rng.bool() => {
                Query::Blocks(blocks.start..self.rng.u64(blocks.start + 1..=blocks.end))
            }
            query => query.clone(),
        };
        let mut answer = self.hosts[host].copy.store.answer(&query).unwrap()?;
        match &mut answer {
            _ if self.hosts[host].character == Character::Honest || self.rng.u8(..4) == 0 => {}
            Answer::Slice(slice) => corrupt(slice, &mut self.rng),
            Answer::Consistency(link) => link.node.hash[0] ^= 1,
            Answer::Marks(marks) => marks[0].time.0 += 1,
            Answer::Head(_) | Answer::Boundary(_) | Answer::Evidence(_) => {
                unreachable!("the scheduler never asks for these")
            }
        }
        Some(answer)
    }

    fn judge(
        &mut self,
        host: usize,
        wire: PeerId,
        asked: Instant,
        result: Result<(), AcceptError>,
    ) -> Outcome {
        self.settle(host);
        let (sender, now) = (self.other_end(wire, host), self.now());
        let Err(error) = result else { return Outcome::Stored };
        assert!(
            matches!(error, AcceptError::Invalid(_))
                && self.hosts[sender].character == Character::Liar,
            "{sender} to {host}: {error}"
        );
        if self.hosts[host].reputation.record_fault(sender, asked, now) {
            self.disconnect(|ends| ends.contains(&host) && ends.contains(&sender));
        }
        Outcome::Failed
    }

    /// Tells the scheduler what changed, and checks each new block against the writer's.
    fn settle(&mut self, index: usize) {
        let host = &mut self.hosts[index];
        let mut changes = host.copy.store.take_changes();
        let data = host.copy.disk.bytes(Name::Data);
        for block in changes.gained.iter().flatten().map(|block| block as usize) {
            let offset: usize = self.truth[..block].iter().map(Vec::len).sum();
            let stored = data.get(offset..offset + self.truth[block].len()).unwrap_or_default();
            assert_eq!(stored, self.truth[block], "host {index} holds a wrong block {block}");
        }
        assert!(changes.damaged.is_empty() && !changes.summary.forked);
        changes.summary.byte_length *= self.magnification;
        host.scheduler.handle_changes(FEED, &changes);
    }

    fn boot(&mut self, index: usize) {
        (self.hosts[index].scheduler, self.hosts[index].timer) =
            (Scheduler::seeded(self.rng.u64(..)), None);
        self.settle(index);
        self.hosts[index].apply_settings();
    }

    fn connect(&mut self, [a, b]: [usize; 2]) {
        let shuts_out =
            |host: usize, other| self.hosts[host].reputation.is_shut_out(other, self.now());
        if shuts_out(a, b) || shuts_out(b, a) || (self.writer_is_away && a == WRITER) {
            return;
        }
        self.sequence += 1;
        let wire = PeerId(self.sequence);
        let delay = [1, 20, 300, 2000][self.rng.usize(..4)];
        self.wires.insert(wire, Wire { ends: [a, b], delay });
        [a, b].into_iter().for_each(|host| self.hosts[host].scheduler.handle_open(wire, FEED));
    }

    /// Breaks the matching connections. They are made again a while later.
    fn disconnect(&mut self, matches: impl Fn([usize; 2]) -> bool) {
        let broken: Vec<_> = self.wires.extract_if(.., |_, wire| matches(wire.ends)).collect();
        for (id, wire) in broken {
            wire.ends.into_iter().for_each(|host| self.hosts[host].scheduler.handle_disconnect(id));
            let delay = self.rng.u64(100..10_000);
            self.after(delay, Event::Connect(wire.ends));
        }
    }

    fn now(&self) -> Instant {
        self.epoch + Duration::from_millis(self.millis)
    }

    fn other_end(&self, wire: PeerId, host: usize) -> usize {
        self.wires[&wire].ends.iter().sum::<usize>() - host
    }

    fn after(&mut self, delay: u64, event: Event) {
        self.sequence += 1;
        self.events.insert((self.millis + delay, self.sequence), event);
    }

    fn sometime(&mut self, event: Event) {
        let delay = self.rng.u64(..TROUBLE);
        self.after(delay, event);
    }
}

fn corrupt(slice: &mut Slice, rng: &mut Rng) {
    let mut blocks: Vec<_> = slice.blocks.iter().map(<[u8]>::to_vec).collect();
    let block = rng.usize(..blocks.len());
    let layer = rng.usize(..=slice.path.layers.len());
    match (rng.u8(..5), slice.path.layers.get_mut(layer)) {
        (0, Some(layer)) => std::mem::swap(&mut layer.left, &mut layer.right),
        (1, Some(layer)) => layer.left.iter_mut().for_each(|node| node.size += 1),
        (2, _) => slice.path.signature[0] ^= 1,
        (3, _) => blocks[block].push(0),
        _ => blocks[block].iter_mut().for_each(|byte| *byte ^= 1),
    }
    slice.blocks = Blocks::join(blocks).unwrap();
}
