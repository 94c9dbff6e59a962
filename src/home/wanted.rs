//! Which blocks a copy means to hold, and which it does without.

use super::record::Record;
use super::replica::Replica;
use crate::merkle::MAX_LENGTH;
use crate::names::Interval;
use crate::runs::Runs;

impl Replica {
    /// Whether new blocks are wanted.
    pub fn wants_all_new(&self) -> bool {
        self.store().is_writable()
            || self.settings().following().is_some_and(|following| following.blocks.end.is_none())
    }

    /// Whether something goes through this copy of a log in order, and would miss what is skipped.
    pub fn needs_suppliers(&self) -> bool {
        self.is_copy_of_log() && (self.has_following_reader() || self.is_read_for_good())
    }

    /// The same, for a reason that outlasts a restart.
    pub(super) fn keeps_suppliers(&self) -> bool {
        self.is_copy_of_log() && self.is_read_for_good()
    }

    /// The first block that is neither given up here nor gone from the peers.
    pub fn start(&self) -> u64 {
        let mut lacking = self.settings().read(Record::cleared);
        lacking.insert_all(&self.gone().get());
        let lacking = self.store().held(|held| lacking.without(held));
        self.settings().read(|record| record.with_header(lacking)).first_absent()
    }

    /// The blocks below this have expired. Reading them does not store them again.
    pub fn expired(&self) -> u64 {
        if !self.settings().retention().is_limited() || !self.is_log() {
            return 0;
        }
        self.settings().read(Record::cleared).first_absent()
    }

    /// The blocks that this node means to hold: a writer's all, a subscriber's choice.
    pub fn wanted(&self) -> Option<Runs> {
        let is_writer = self.store().is_writable();
        let blocks =
            if is_writer { Interval::default() } else { self.settings().following()?.blocks };
        Some(Runs::from(blocks.up_to(MAX_LENGTH)).without(&self.settings().read(Record::cleared)))
    }

    /// The blocks that peers had expired or pruned before this copy got them.
    pub fn dispensable(&self) -> Runs {
        if self.is_log() {
            self.gone().get()
        } else {
            self.settings().read(|record| Runs::clone(&record.pruned.missed))
        }
    }

    /// The wanted blocks that are not dispensable.
    pub fn expected(&self) -> Runs {
        self.wanted().unwrap_or_default().without(&self.dispensable())
    }

    /// The expected blocks under the newest head that are not held.
    pub fn missing(&self) -> Runs {
        let length = self.store().summary().length;
        let expected: Runs = self.expected().within(0..length).collect();
        self.store().held(|held| expected.without(held))
    }

    fn is_copy_of_log(&self) -> bool {
        !self.store().is_writable() && self.is_log()
    }

    fn is_read_for_good(&self) -> bool {
        self.wants_all_new() || self.settings().read(|record| !record.cursors.is_empty())
    }
}
