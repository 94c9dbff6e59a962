//! Works out which blocks are gone, and how far a copy has delivered a feed to its disk.
//!
//! A copy *announces* a block as gone if it lies before its start, or if some peer says so and no
//! peer has it. It *concludes* that a block is gone only once all its peers say so. With the first rule
//! alone, a reader would skip blocks that a peer is still fetching. With the second alone, two
//! mirrors would each wait for the other.
//!
//! It does neither while a *supplier* is away: a peer that the copy has had the feed from, and that
//! may have kept what the others have given up. Such blocks are *awaited*.

use std::ops::Range;

use super::state::{FeedState, Remote};
use super::{Awaited, Lacking};
use crate::feed::Query;
use crate::names::NodeId;
use crate::runs::Runs;

/// The most runs of gone blocks that are announced and remembered.
pub(crate) const MAX_GONE_RUNS: usize = 1024;

impl FeedState {
    /// Call this after any change. Returns whether `gone` or `awaited` differs afterwards.
    pub(super) fn update_gone(&mut self) -> bool {
        let awaited = self.find_awaited();
        let has_awaited_changed = awaited != self.awaited;
        self.awaited = awaited;
        self.is_lacking_stale |= has_awaited_changed;
        let has_gone_changed = self.conclude_gone();
        self.update_doubted();
        has_gone_changed || has_awaited_changed
    }

    pub(super) fn absent_suppliers(&self) -> Vec<NodeId> {
        let is_present = |id| self.remotes.values().any(|remote| remote.identity == Some(id));
        self.suppliers.iter().copied().filter(|&id| !is_present(id)).collect()
    }

    fn find_awaited(&self) -> Option<Awaited> {
        let peers = self.absent_suppliers();
        if peers.is_empty() {
            return None;
        }
        let mut given_up = self.claimed_by_all(Lacking::all);
        given_up.insert_all(&self.gone_by_some());
        given_up.remove(0..self.first_awaitable);
        given_up.remove_all(&self.gone);
        given_up.remove_all(&self.policy.cleared);
        let blocks = self.out_of_reach(&given_up);
        (!blocks.is_empty()).then_some(Awaited { blocks, peers })
    }

    fn update_doubted(&mut self) {
        if self.awaited.is_none() && self.doubted.is_empty() {
            return;
        }
        let mut doubted = self.doubted.clone();
        if let Some(awaited) = &self.awaited {
            doubted.insert_all(&self.gone_by_some().shared_with(&awaited.blocks));
        }
        self.doubted =
            bounded(self.out_of_reach(&doubted).without(&self.gone).without(&self.policy.cleared));
    }

    fn without_awaited(&self, blocks: Runs) -> Runs {
        match &self.awaited {
            Some(awaited) => blocks.without(&awaited.blocks),
            None => blocks,
        }
    }

    /// Works out `gone` and `lacking`. Returns whether `gone` differs afterwards.
    fn conclude_gone(&mut self) -> bool {
        let is_any_gone = !self.gone.is_empty()
            || !self.doubted.is_empty()
            || self.claims().chain([&self.lacking]).any(|claim| !claim.gone.is_empty());
        if !std::mem::take(&mut self.is_lacking_stale) && !is_any_gone {
            return false;
        }
        let mut by_some = self.gone_by_some();
        by_some.insert_all(&self.gone);
        let mut gone = self.without_awaited(self.out_of_reach(&by_some));
        let cleared = &self.policy.cleared;
        let start = cleared.iter().chain(gone.iter()).collect::<Runs>().first_absent();
        gone.insert_all(&Runs::from(0..start).without(&self.held));
        let cleared = cleared.without(&self.held).without(&gone);
        self.lacking = Lacking { gone: bounded(gone), cleared: bounded(cleared) };

        let mut by_all = self.without_awaited(self.gone_by_all());
        by_all.insert_all(&self.gone);
        let gone = bounded(self.out_of_reach(&by_all.without(&self.policy.cleared)));
        std::mem::replace(&mut self.gone, gone) != self.gone
    }

    /// What a reader would wait for in vain: the blocks that are gone, and those that were cleared
    /// here or by all peers.
    pub(super) fn unobtainable(&self) -> Runs {
        let mut given_up = self.without_awaited(self.claimed_by_all(Lacking::all));
        given_up.insert_all(&self.policy.cleared);
        given_up.insert_all(&self.gone);
        self.out_of_reach(&given_up)
    }

    /// One past the last block that any peer has given up.
    pub(super) fn horizon(&self) -> u64 {
        self.claims().map(Lacking::end).max().unwrap_or(0)
    }

    /// The blocks that some peer has given up on purpose, or may have where its list is cut short.
    pub(super) fn given_up_by_any(&self) -> Runs {
        let mut all = Runs::default();
        for runs in self.claims().flat_map(|claim| [&claim.gone, &claim.cleared]) {
            all.insert_all(runs);
            if runs.run_count() >= MAX_GONE_RUNS {
                all.insert(0..runs.iter().nth(1).map_or(0, |run| run.start));
            }
        }
        all
    }

    fn claims(&self) -> impl Iterator<Item = &Lacking> {
        self.remotes.values().filter_map(|remote| remote.lacking.as_ref())
    }

    fn gone_by_some(&self) -> Runs {
        let mut gone = self.doubted.clone();
        self.claims().for_each(|claim| gone.insert_all(&claim.gone));
        gone
    }

    fn gone_by_all(&self) -> Runs {
        match self.claims().next() {
            Some(_) => self.claimed_by_all(|claim| claim.gone.clone()),
            None => self.doubted.clone(),
        }
    }

    fn claimed_by_all(&self, blocks: impl Fn(&Lacking) -> Runs) -> Runs {
        self.claims().map(blocks).reduce(|all, next| all.shared_with(&next)).unwrap_or_default()
    }

    /// Those of `blocks` that are not here, not with a peer, and not on their way.
    fn out_of_reach(&self, blocks: &Runs) -> Runs {
        if blocks.is_empty() {
            return Runs::default();
        }
        let mut rest = blocks.without(&self.held);
        for remote in self.remotes.values() {
            rest = rest.without(&remote.has);
        }
        for request in self.requests.values() {
            if let Query::Blocks(asked) = &request.query {
                rest.remove(asked.clone());
            }
        }
        rest
    }

    /// The first block that `remote` could give us, and that we have not had on our disk with its mark.
    pub(super) fn delivered(&self, remote: &Remote) -> u64 {
        if !self.policy.is_replica {
            return 0;
        }
        self.stored_until(remote).min(self.summary.length).min(self.marks_limit(remote))
    }

    /// Moves the bookmarks that [`Self::delivered`] starts from.
    pub(super) fn advance_stored_bookmarks(&mut self) {
        if self.policy.is_replica {
            let ends: Vec<_> =
                self.remotes.values().map(|remote| self.stored_until(remote)).collect();
            for (remote, end) in self.remotes.values_mut().zip(ends) {
                remote.bookmarks.stored_until = end;
            }
        }
    }

    /// The first block that is neither durable here, nor one that we or `remote` have given up.
    fn stored_until(&self, remote: &Remote) -> u64 {
        let mut end = self.policy.expired.max(remote.bookmarks.stored_until);
        loop {
            let held =
                self.held.run_at(end).and_then(|run| self.unflushed.gaps(end..run.end).next());
            let durable = held.filter(|run| run.start == end);
            let pruned =
                || self.policy.pruned.run_at(end).filter(|_| end < self.policy.pruned_before);
            let given_up = || pruned().or_else(|| remote.lacking.as_ref()?.run_at(end));
            match durable.or_else(given_up).or_else(|| self.missed_at(end, remote)) {
                Some(run) => end = run.end,
                None => return end,
            }
        }
    }

    /// The run from `block` on that we have missed, if `remote` has pruned it too.
    fn missed_at(&self, block: u64, remote: &Remote) -> Option<Range<u64>> {
        let end = self.policy.missed.run_at(block)?.end.min(remote.lacking.as_ref()?.end());
        remote.has.gaps(block..end).next().filter(|gap| gap.start == block)
    }

    /// How far our marks reach, if `remote` has more. It would free those with their blocks.
    fn marks_limit(&self, remote: &Remote) -> u64 {
        let marked = self.marked_or_cleared();
        if marked < remote.marked && !remote.has_failed_marks { marked } else { u64::MAX }
    }
}

/// The first run has the feed's start, and the last ones are those that readers come to.
pub(crate) fn bounded(runs: Runs) -> Runs {
    if runs.run_count() <= MAX_GONE_RUNS {
        return runs;
    }
    runs.iter().take(1).chain(runs.iter().rev().take(MAX_GONE_RUNS - 1)).collect()
}
