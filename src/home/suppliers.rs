//! The peers that a copy of a log has had the feed from. One that is away may have kept blocks that
//! the others have given up, so those blocks are awaited for a while.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::merkle::Time;
use crate::names::NodeId;
use crate::runs::Runs;

const MAX_SUPPLIERS: usize = 16;
/// A wait remembers only this many of its runs, the last ones.
const MAX_RUNS: usize = 64;
/// A wait may run out while this node is itself stopped. The peers then still get the
/// time of a redial, which is less than a command waits by default.
const LAST_CHANCE: Duration = Duration::from_secs(25);
/// A peer that has been awaited in vain for this long is not waited for at later gaps.
const FORGOTTEN_AFTER: Duration = Duration::from_secs(24 * 3600);

/// Its times are milliseconds since 1970.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Suppliers {
    /// The first to be known is first.
    peers: Vec<Supplier>,
    #[serde(skip_serializing_if = "Option::is_none")]
    wait: Option<Wait>,
    /// The blocks below this were awaited in vain.
    given_up_before: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Supplier {
    id: NodeId,
    /// When it was first awaited in its present absence.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    awaited_since: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Wait {
    since: u64,
    /// What was awaited when it began.
    blocks: Vec<Range<u64>>,
    was_extended: bool,
}

impl Wait {
    fn new(blocks: &Runs, now: Time) -> Self {
        let blocks = blocks.iter().skip(blocks.run_count().saturating_sub(MAX_RUNS)).collect();
        Self { since: now.0, blocks, was_extended: false }
    }

    fn end(&self) -> u64 {
        self.blocks.last().map_or(0, |run| run.end)
    }

    /// Where its part of the blocks that are `awaited` now ends. A later gap gets a wait of its own.
    fn end_among(&self, awaited: &Runs) -> Option<u64> {
        awaited.iter().take_while(|run| run.start < self.end()).last().map(|run| run.end)
    }

    fn is_for_any_of(&self, blocks: &Runs) -> bool {
        self.blocks.iter().any(|run| blocks.count_within(run.clone()) > 0)
    }
}

impl Suppliers {
    pub fn is_empty(&self) -> bool {
        self.peers.is_empty()
    }

    pub fn ids(&self) -> Vec<NodeId> {
        self.peers.iter().take(MAX_SUPPLIERS).map(|peer| peer.id).collect()
    }

    pub fn given_up_before(&self) -> u64 {
        self.given_up_before
    }

    /// Whether `id` is a supplier, and is not taken to be away.
    pub fn is_noted(&self, id: NodeId) -> bool {
        self.peers.contains(&Supplier { id, awaited_since: None })
    }

    /// The next absence starts afresh if `id` is the last one back, or has blocks `on_offer` that
    /// were waited for, or that have counted as `gone`.
    pub fn note_return(&mut self, id: NodeId, on_offer: &Runs, gone: &Runs) {
        let Some(peer) = self.peers.iter_mut().find(|peer| peer.id == id) else { return };
        peer.awaited_since = None;
        self.wait.take_if(|wait| wait.is_for_any_of(on_offer));
        if let Some(regained) = gone.shared_with(on_offer).iter().next() {
            self.given_up_before = self.given_up_before.min(regained.start);
        }
        if self.peers.iter().all(|peer| peer.awaited_since.is_none()) {
            (self.wait, self.given_up_before) = (None, 0);
        }
    }

    /// In a full list, `id` needs the place of one that is `absent` and not awaited. The newest gives
    /// way, and never the first, which is likely the writer.
    pub fn add(&mut self, id: NodeId, absent: &[NodeId]) {
        if self.peers.len() >= MAX_SUPPLIERS {
            let is_spare = |old: &Supplier| absent.contains(&old.id) && old.awaited_since.is_none();
            let Some(place @ 1..) = self.peers.iter().rposition(is_spare) else { return };
            self.peers.remove(place);
        }
        self.peers.push(Supplier { id, awaited_since: None });
    }

    /// Call this when `blocks` are awaited after a time in which none were. A wait that has run out
    /// meanwhile is extended, and one whose gap has grown begins again. That happens only once, so
    /// that short commands too come to its end.
    pub fn resume_wait(&mut self, blocks: &Runs, now: Time, limit: Duration) {
        let Some(wait) = self.wait.as_mut().filter(|wait| !wait.was_extended) else { return };
        let has_grown = blocks.contains(wait.end());
        let since = if has_grown { now } else { now.minus(limit.saturating_sub(LAST_CHANCE)) };
        if wait.since < since.0 {
            (wait.since, wait.was_extended) = (since.0, true);
        }
    }

    /// Call this when the node wakes. A wait that has too little left for a redial begins again,
    /// since the gap may have grown. This counts as its one extension.
    pub fn restart_wait(&mut self, now: Time, limit: Duration) {
        let Some(wait) = self.wait.as_mut().filter(|wait| !wait.was_extended) else { return };
        if wait.since < now.minus(limit.saturating_sub(LAST_CHANCE)).0 {
            (wait.since, wait.was_extended) = (now.0, true);
        }
    }

    /// Call this every so often while `blocks` are awaited from `absent`. After `limit`, they are
    /// given up.
    pub fn wait_for(&mut self, blocks: &Runs, absent: &[NodeId], now: Time, limit: Duration) {
        for peer in self.peers.iter_mut().filter(|peer| absent.contains(&peer.id)) {
            peer.awaited_since.get_or_insert(now.0);
        }
        let running = self.wait.take().filter(|wait| wait.end_among(blocks).is_some());
        let mut wait = running.unwrap_or_else(|| Wait::new(blocks, now));
        // The clock may have stepped back.
        wait.since = wait.since.min(now.0);
        if wait.since > now.minus(limit).0 {
            self.wait = Some(wait);
            return;
        }
        self.given_up_before = self.given_up_before.max(wait.end_among(blocks).unwrap_or(0));
        let is_a_gap_left = blocks.end() > self.given_up_before;
        if !is_a_gap_left {
            let long_ago = now.minus(FORGOTTEN_AFTER).0;
            self.peers.retain(|peer| peer.awaited_since.is_none_or(|since| since > long_ago));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::SecretKey;

    const LIMIT: Duration = Duration::from_secs(300);

    fn node(number: usize) -> NodeId {
        NodeId(SecretKey::from_seed(&[number as u8; 32]).key())
    }

    fn at(second: u64) -> Time {
        Time(1_000_000_000 + second * 1000)
    }

    fn with_a_writer() -> Suppliers {
        let mut suppliers = Suppliers::default();
        suppliers.add(node(0), &[]);
        suppliers
    }

    /// Returns below which block all is given up afterwards.
    fn wait(suppliers: &mut Suppliers, second: u64, gaps: &[Range<u64>]) -> u64 {
        suppliers.wait_for(&gaps.iter().cloned().collect(), &[node(0)], at(second), LIMIT);
        suppliers.given_up_before()
    }

    #[test]
    fn each_gap_has_a_whole_wait_and_a_peer_is_forgotten_after_a_day() {
        let suppliers = &mut with_a_writer();
        assert_eq!(wait(suppliers, 0, &[0..5, 10..20]), 0);
        assert_eq!(wait(suppliers, 299, &[10..25, 40..50]), 0);
        assert_eq!(wait(suppliers, 300, &[10..25, 40..50]), 25);
        assert_eq!(wait(suppliers, 301, &[40..45, 47..50]), 25);
        // Another peer has filled that gap, and much later there is a new one.
        assert_eq!(wait(suppliers, 9000, &[60..62, 65..70]), 25);
        assert_eq!(wait(suppliers, 9300, &[60..62, 65..70]), 70);
        assert_eq!(suppliers.ids(), [node(0)]);

        assert_eq!(wait(suppliers, 90_000, &[80..82, 85..90]), 70);
        assert_eq!(wait(suppliers, 90_300, &[80..82, 85..90]), 90);
        assert_eq!(suppliers.ids(), []);
    }

    #[test]
    fn a_wait_that_has_run_out_unseen_gets_one_last_chance() {
        let (suppliers, gaps) = (&mut with_a_writer(), &[0..5, 10..20]);
        wait(suppliers, 0, gaps);
        suppliers.resume_wait(&(10..20).into(), at(3600), LIMIT);
        assert_eq!((wait(suppliers, 3600, gaps), wait(suppliers, 3624, gaps)), (0, 0));
        suppliers.resume_wait(&(10..20).into(), at(7200), LIMIT);
        assert_eq!(wait(suppliers, 7200, gaps), 20);
    }

    #[test]
    fn a_wait_begins_again_after_the_first_long_sleep_only() {
        let (suppliers, gaps) = (&mut with_a_writer(), &[0..5, 10..20]);
        wait(suppliers, 0, gaps);
        suppliers.restart_wait(at(20), LIMIT);
        suppliers.restart_wait(at(3600), LIMIT);
        assert_eq!(wait(suppliers, 3899, gaps), 0);
        suppliers.restart_wait(at(7200), LIMIT);
        assert_eq!(wait(suppliers, 7200, gaps), 20);
    }

    #[test]
    fn a_gap_that_has_grown_unseen_gets_a_whole_wait() {
        let (suppliers, grown) = (&mut with_a_writer(), &[0..5, 10..30]);
        wait(suppliers, 0, &[0..5, 10..20]);
        suppliers.resume_wait(&(10..30).into(), at(3600), LIMIT);
        assert_eq!((wait(suppliers, 3899, grown), wait(suppliers, 3900, grown)), (0, 30));
    }

    #[test]
    fn a_return_ends_the_wait_and_a_clock_that_steps_back_does_not_stretch_it() {
        let (suppliers, gaps) = (&mut with_a_writer(), &[0..5, 10..20]);
        wait(suppliers, 0, gaps);
        suppliers.note_return(node(0), &Runs::default(), &Runs::default());
        assert_eq!(wait(suppliers, 50_000, gaps), 0);
        assert_eq!((wait(suppliers, 100, gaps), wait(suppliers, 400, gaps)), (0, 20));
        suppliers.note_return(node(0), &Runs::default(), &Runs::default());
        assert_eq!(*suppliers, with_a_writer());
    }

    #[test]
    fn one_that_brings_the_blocks_ends_the_wait_while_another_stays_away() {
        // The blocks 5..10 are some that this copy has never wanted.
        for (on_offer, given_up_before) in [(10..30, 0), (20..30, 20), (5..10, 20)] {
            let (suppliers, gaps) = (&mut with_a_writer(), &[0..5, 10..20]);
            suppliers.add(node(1), &[]);
            suppliers.wait_for(&(10..20).into(), &[node(0), node(1)], at(0), LIMIT);
            suppliers.note_return(node(0), &on_offer.into(), &Runs::default());
            assert_eq!(wait(suppliers, 600, gaps), given_up_before);
        }
    }

    #[test]
    fn a_gap_that_opened_during_a_long_stop_has_its_whole_wait() {
        let (suppliers, gaps) = (&mut with_a_writer(), &[10..20, 30..100]);
        wait(suppliers, 0, &[0..5, 10..20]);
        suppliers.resume_wait(&gaps.iter().cloned().collect(), at(200_000), LIMIT);
        assert_eq!(wait(suppliers, 200_025, gaps), 20);
        assert_eq!(suppliers.ids(), [node(0)]);
    }

    #[test]
    fn gone_blocks_that_are_offered_again_can_be_awaited_again() {
        let (mut suppliers, gap) = (with_a_writer(), Runs::from(10..20));
        suppliers.add(node(1), &[]);
        for second in [0, 300] {
            suppliers.wait_for(&gap, &[node(0), node(1)], at(second), LIMIT);
        }
        suppliers.note_return(node(0), &(0..10).into(), &gap);
        assert_eq!(suppliers.given_up_before(), 20);
        suppliers.note_return(node(0), &(0..30).into(), &gap);
        assert_eq!(suppliers.given_up_before(), 10);
    }

    #[test]
    fn a_crowd_displaces_neither_the_first_supplier_nor_an_awaited_one() {
        let mut suppliers = with_a_writer();
        (1..100).for_each(|number| suppliers.add(node(number), &suppliers.ids()));
        suppliers.wait_for(&(0..9).into(), &[node(5)], at(0), LIMIT);
        suppliers.add(node(100), &[node(0), node(5)]);
        let expected: Vec<_> = (0..MAX_SUPPLIERS - 1).chain([99]).map(node).collect();
        assert_eq!(suppliers.ids(), expected);
    }
}
