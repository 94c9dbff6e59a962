//! Picks the next thing to ask of one peer about one feed.

use std::ops::Range;

use super::feed::{Feed, Remote};
use super::{PeerId, Want, WantId};
use crate::feed::Query;
use crate::merkle::MAX_SLICE_BLOCKS;
use crate::runs::Runs;

pub(super) struct Plan {
    pub query: Query,
    pub want: Option<WantId>,
    /// The expected size of the answer.
    pub bytes: u64,
}

impl Feed {
    /// In order: links, bytes and blocks that readers wait for, then background blocks. A range
    /// of blocks is cut to about `size` bytes.
    pub(super) fn plan(&mut self, peer: PeerId, size: u64) -> Option<Plan> {
        let remote = self.remotes.get(&peer).filter(|remote| remote.heard)?;
        if !self.is_running() || self.requests_to(peer).any(|request| request.overdue) {
            return None;
        }
        let is_linking =
            self.requests_to(peer).any(|request| matches!(request.query, Query::Link(_)));
        if is_linking && !remote.vetted {
            return None;
        }
        let link = if is_linking { None } else { self.plan_link(remote) };
        let plan = link
            .or_else(|| self.plan_bytes(remote, size))
            .or_else(|| self.plan_blocks(remote, size));

        let remote = self.remotes.get_mut(&peer)?;
        match &plan {
            Some(Plan { query: Query::Link(length), .. }) => _ = remote.asked_links.insert(*length),
            _ => remote.vetted = true,
        }
        let plan = plan?;
        remote.asked_bytes.extend(plan.want);
        self.turn = self.turn.wrapping_add(1);
        Some(plan)
    }

    fn plan_link(&self, remote: &Remote) -> Option<Plan> {
        let query = (self.loose.iter().rev())
            .filter(|&&length| length < remote.length && !remote.asked_links.contains(&length))
            .map(|&length| Query::Link(length))
            .find(|query| !remote.vetted || !self.is_asking(query))?;
        Some(Plan { query, want: None, bytes: 0 })
    }

    fn plan_bytes(&self, remote: &Remote, size: u64) -> Option<Plan> {
        self.wants.iter().find_map(|(id, want)| {
            let Want::Bytes(bytes) = want else { return None };
            let query = Query::Bytes(bytes.clone());
            let is_open = !remote.has.is_empty()
                && !remote.asked_bytes.contains(id)
                && !self.is_asking(&query);
            is_open.then(|| Plan {
                query,
                want: Some(*id),
                bytes: size.min(bytes.end - bytes.start),
            })
        })
    }

    fn plan_blocks(&self, remote: &Remote, size: u64) -> Option<Plan> {
        let mut taken = remote.failed.clone();
        for request in self.requests.values().filter(|request| !request.overdue) {
            if let Query::Blocks(blocks) = &request.query {
                taken.insert(blocks.clone());
            }
        }
        let (mut urgent, mut background) = (Vec::new(), Vec::new());
        for want in self.wants.values() {
            match want {
                Want::Blocks(blocks) => urgent.push(blocks),
                Want::Background(blocks) => background.push(blocks),
                Want::Bytes(_) => {}
            }
        }
        let first = self.turn.checked_rem(urgent.len()).unwrap_or(0);
        urgent.rotate_left(first);
        let free = urgent
            .into_iter()
            .chain(background)
            .find_map(|wanted| self.first_free(wanted, remote, &taken))?;

        // Ranges that end on a power of two have the shortest proofs.
        let block_size = (self.summary.byte_length / self.summary.length).max(1);
        let step = 1 << (size / block_size).clamp(1, MAX_SLICE_BLOCKS).ilog2();
        let blocks = free.start..free.end.min((free.start + 1).next_multiple_of(step));
        Some(Plan {
            bytes: (blocks.end - blocks.start) * block_size,
            query: Query::Blocks(blocks),
            want: None,
        })
    }

    /// The first run that is wanted, missing here, held there, and not `taken`.
    fn first_free(&self, wanted: &Runs, remote: &Remote, taken: &Runs) -> Option<Range<u64>> {
        wanted
            .within(0..self.summary.length)
            .flat_map(|run| self.held.gaps(run))
            .flat_map(|run| remote.has.within(run))
            .flat_map(|run| taken.gaps(run))
            .next()
    }

    fn is_asking(&self, query: &Query) -> bool {
        self.requests.values().any(|request| !request.overdue && request.query == *query)
    }
}
