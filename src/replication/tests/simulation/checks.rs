//! What must hold during a run, and at its end.

use super::world::{Character, FEED, Host, IDS, WRITER, Wire, World};
use crate::feed::Query;
use crate::feed::tests::Copy;
use crate::merkle::{Edge, Time};
use crate::runs::Runs;

impl World {
    /// A writer expires blocks on the strength of this, so they must outlast a power cut.
    pub fn check_delivered(&mut self, from: usize, to: usize, delivered: u64) {
        let disk = self.hosts[from].copy.disk.duplicate();
        disk.cut_power(&mut self.rng);
        let owed = self.hosts[to]
            .copy
            .store
            .held(|held| held.within(self.hosts[from].policy.expired..delivered).collect::<Runs>());
        let lacking = Copy::open(disk).store.held(|held| owed.without(held));
        let was_gone = &self.hosts[to].ever_gone;
        assert!(lacking.without(was_gone).is_empty(), "host {from} lacks {lacking:?}");
    }

    /// A reader skips what is gone. So while the writer is a supplier, connected or not, none of its
    /// blocks may come to count as that, unless they were awaited in vain.
    pub fn check_newly_gone(&mut self, index: usize) {
        let gone = self.hosts[index].scheduler.gone_from_peers(FEED);
        let host = &mut self.hosts[index];
        let mut new = gone.without(&host.gone);
        new.remove(0..host.given_up_before);
        host.gone = gone;
        if host.suppliers.contains(&IDS[WRITER]) {
            let kept = self.hosts[WRITER].copy.store.held(|held| new.shared_with(held));
            assert!(kept.is_empty(), "host {index} gives up {kept:?}, which the writer has");
        }
    }

    /// Returns the number of blocks that were found to have been copied.
    pub fn check_converged(&self) -> usize {
        let mut copied = 0;
        let pairs = self.wires.values().flat_map(|Wire { ends: [a, b], .. }| [(*a, *b), (*b, *a)]);
        for (index, other) in pairs.filter(|&(a, b)| {
            [a, b].iter().all(|&host| self.hosts[host].character == Character::Honest)
        }) {
            let (host, neighbour) = (&self.hosts[index], &self.hosts[other].copy);
            assert_eq!(
                host.copy.store.summary().length,
                neighbour.store.summary().length,
                "hosts {index} and {other}"
            );
            for block in neighbour.held().into_iter().filter(|&block| host.wanted.contains(block)) {
                assert_eq!(
                    host.copy.store.first_gap(block..block + 1),
                    None,
                    "host {index} lacks a block of host {other}"
                );
                copied += 1;
            }
            let (marked, gone) = (host.copy.store.summary().marked, host.scheduler.gone(FEED));
            let marked = marked.max(host.policy.cleared.first_absent());
            assert!(marked >= neighbour.store.summary().marked, "host {index} lacks marks");
            let offered = neighbour.store.held(|held| gone.shared_with(held));
            assert!(offered.is_empty(), "host {index} takes blocks of host {other} to be gone");
            // A peer that says that it has given a length's blocks up is not asked for a proof.
            // A host that has expired all of them itself has dropped the proof, and needs none.
            let is_asked = |length: &u64| {
                !self.hosts[other].ever_gone.covers(length - 1..length + 1)
                    && *length >= host.policy.expired
            };
            for length in host.copy.store.take_changes().loose.into_iter().filter(is_asked) {
                assert_eq!(
                    neighbour.store.answer(&Query::Consistency(length)).unwrap(),
                    None,
                    "host {other} can link a head of host {index}"
                );
            }
        }
        for (index, host) in self.hosts.iter().enumerate() {
            host.copy.assert_sound(&self.truth);
            self.check_marks(host);
            self.check_gone(index);
        }
        copied
    }

    fn check_marks(&self, host: &Host) {
        for (block, &time) in (0..).zip(&self.times) {
            let old = host.copy.store.boundary(Edge::Since(time), Time::now()).unwrap().before;
            assert!(
                old.is_none_or(|old| old.blocks.end <= block),
                "block {block} is dated too early"
            );
        }
    }

    /// Where no host has a block and the writer has given it up, a neighbour of the writer must
    /// know, or its readers would wait for ever.
    fn check_gone(&self, index: usize) {
        let is_wired = self.wires.values().any(|wire| wire.ends == [WRITER, index]);
        if !is_wired || self.hosts.iter().any(|host| host.character != Character::Honest) {
            return;
        }
        let mut lost = Runs::from(0..self.hosts[WRITER].policy.cleared.first_absent());
        for host in &self.hosts {
            lost = host.copy.store.held(|held| lost.without(held));
        }
        let unknown = lost.without(&self.hosts[index].scheduler.gone(FEED));
        assert!(unknown.is_empty(), "host {index} still waits for {unknown:?}");
    }
}
