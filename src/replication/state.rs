//! What the scheduler knows of one feed, here and at each peer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::{Awaited, Lacking, Policy, RequestId, Want, WantId};
use crate::feed::{Query, Summary};
use crate::merkle::{MAX_SLICE_BLOCKS, TREE_BYTES};
use crate::names::NodeId;
use crate::replication::PeerId;
use crate::runs::Runs;

#[derive(Debug, Default)]
pub(super) struct FeedState {
    pub summary: Summary,
    pub loose: Vec<u64>,
    pub held: Runs,
    /// Those of them that are not durable yet.
    pub unflushed: Runs,
    pub policy: Policy,
    /// The blocks that all peers have said to be gone, and that none has offered since.
    pub gone: Runs,
    /// The peers that must say so too, also if they are not connected.
    pub suppliers: Vec<NodeId>,
    /// The blocks below this have been awaited from them for long enough.
    pub first_awaitable: u64,
    pub awaited: Option<Awaited>,
    /// What a peer has said to be gone while it was awaited. The wait must end also if that peer leaves.
    pub doubted: Runs,
    /// What the peers are told.
    pub lacking: Lacking,
    /// The policy has changed since `lacking` was worked out, or which of its cleared blocks are held.
    pub is_lacking_stale: bool,
    pub wants: BTreeMap<WantId, Want>,
    /// Counts requests, so that readers take turns.
    pub turn: usize,
    pub paused: bool,
    /// Boxed, since the map has room for eleven even when it holds one.
    pub remotes: BTreeMap<PeerId, Box<Remote>>,
    pub requests: BTreeMap<RequestId, Request>,
    /// The one peer that is asked to push new blocks: the last to bring a new head first.
    pub pusher: Option<PeerId>,
    /// The greatest length that a peer has reported.
    pub reported_length: u64,
}

/// A peer's copy of a feed.
#[derive(Debug, Default)]
pub(super) struct Remote {
    pub length: u64,
    /// Where its last push ended. That is known before its report is.
    pub pushed_length: u64,
    pub has: Runs,
    pub follows: bool,
    pub durable: u64,
    pub delivered: u64,
    pub marked: u64,
    /// `None` until it has told, which a peer of the first release never does.
    pub lacking: Option<Lacking>,
    /// Whether it has reported at all.
    pub heard: bool,
    /// Known from its first report on.
    pub identity: Option<NodeId>,
    /// Whether it has had blocks that we lacked.
    pub has_been_ahead: bool,
    /// Whether it was asked to prove its head consistent with ours. Until then it is not asked
    /// for blocks, so that a fork shows before any block of another history is stored.
    pub vetted: bool,
    /// Blocks that it claims and failed to deliver. They are tried again after `backoff`.
    pub failed: Runs,
    pub has_failed_marks: bool,
    pub backoff: Duration,
    pub retry_at: Option<Instant>,
    /// What it was asked since its last report. Asking again would get the same answer.
    pub asked_head: bool,
    pub asked_consistency: BTreeSet<u64>,
    pub asked_bytes: BTreeSet<WantId>,
    pub told: Told,
    pub bookmarks: Bookmarks,
}

/// Where searches through a peer's copy go on. Pruning leaves thousands of runs, and to go through
/// them from the start for each request would take quadratic time.
///
/// They hold while this copy only gains blocks, and the policy and the peer's copy stay the same.
#[derive(Debug, Default)]
pub(super) struct Bookmarks {
    /// Below each, the peer has nothing that a want still lacks.
    pub wants: BTreeMap<WantId, u64>,
    /// All below this is durable here, or needs no delivery.
    pub stored_until: u64,
}

#[derive(Debug)]
pub(super) struct Request {
    pub peer: PeerId,
    pub query: Query,
    /// The want behind a query for bytes.
    pub want: Option<WantId>,
    /// The expected size of the answer.
    pub bytes: u64,
    pub sent: Instant,
    pub doubled: Doubled,
    /// Unanswered for so long that other peers may be asked for the same.
    pub overdue: bool,
}

/// Whether two peers are asked for the same blocks, and which of them this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Doubled {
    No,
    Original,
    Copy,
}

impl FeedState {
    pub fn is_running(&self) -> bool {
        !self.paused && !self.summary.forked
    }

    /// The parts of `blocks` that some want covers.
    pub fn wanted(&self, blocks: Range<u64>) -> Runs {
        let sets = self.wants.values().filter_map(Want::blocks);
        let unexpired = blocks.start.max(self.policy.expired)..blocks.end;
        sets.flat_map(|set| set.within(unexpired.clone())).collect()
    }

    /// No time marks are needed for the blocks below this.
    pub fn marked_or_cleared(&self) -> u64 {
        self.summary.marked.max(self.policy.cleared.first_absent())
    }

    /// How many blocks an answer of about `bytes` may have.
    pub fn blocks_per_answer(&self, bytes: u64) -> u64 {
        let block_size = self.summary.bytes_of(1).max(1);
        let fitting = self.policy.largest_answer.map(|room| room / (block_size + TREE_BYTES));
        (bytes / block_size).min(fitting.unwrap_or(u64::MAX)).clamp(1, MAX_SLICE_BLOCKS)
    }

    /// Whether `peer` should push us new blocks. A writer would only get its own back.
    pub fn follows(&self, peer: PeerId) -> bool {
        let next = self.summary.length;
        self.pusher == Some(peer)
            && !self.policy.is_writer
            && self.is_running()
            && !self.wanted(next..next + 1).is_empty()
    }

    /// Whether the answer to `request` would still be of use.
    pub fn needs(&self, request: &Request) -> bool {
        match &request.query {
            Query::Blocks(blocks) => {
                // Blocks that are held came from this very request, unless it has a rival.
                let wanted = self.wanted(blocks.clone());
                let has_rival = request.overdue || request.doubled != Doubled::No;
                !wanted.is_empty() && (!has_rival || !wanted.without(&self.held).is_empty())
            }
            Query::Bytes(_) => request.want.is_some_and(|want| self.wants.contains_key(&want)),
            Query::Consistency(length) => !request.overdue || self.loose.contains(length),
            Query::Head => !request.overdue || self.summary.length < self.reported_length,
            Query::Marks { after, .. } => !request.overdue || self.summary.marked <= *after,
            Query::CommitBefore(_) | Query::Boundary(_) | Query::Question(_) | Query::Sealed(_) => {
                true
            }
        }
    }

    pub fn drop_bookmarks(&mut self) {
        self.remotes.values_mut().for_each(|remote| remote.bookmarks = Bookmarks::default());
    }

    pub fn requests_to(&self, peer: PeerId) -> impl Iterator<Item = &Request> {
        self.requests.values().filter(move |request| request.peer == peer)
    }
}

/// What a peer has been told.
#[derive(Debug, Default)]
pub(super) struct Told {
    pub summary: Option<Summary>,
    pub follow: bool,
    pub delivered: u64,
    pub lacking: Option<Lacking>,
    /// We have gained tree nodes since, so a proof that the peer asked for in vain may exist now.
    pub tree_grew: bool,
    /// Blocks whose bit has changed since.
    pub stale: Runs,
}
