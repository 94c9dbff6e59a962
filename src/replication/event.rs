//! What goes into the scheduler, and what comes out.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::feed::Query;
use crate::keys::DiscoveryKey;
use crate::names::NodeId;
use crate::runs::Runs;

/// The most requests in flight on one connection, in each direction.
pub(crate) const MAX_REQUESTS: u32 = 32;

/// One connection to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct PeerId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct RequestId(pub(super) u64);

/// Names a [`Want`] within its feed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct WantId(pub u64);

/// A reason to fetch something. Blocks past the end are fetched when they are appended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Want {
    /// Blocks to keep, fetched when no reader waits.
    Background(Runs),
    /// Blocks that a reader waits for.
    Blocks(Runs),
    /// One answer for these bytes, for a reader that does not know their blocks.
    Bytes(Range<u64>),
}

impl Want {
    pub(super) fn blocks(&self) -> Option<&Runs> {
        match self {
            Self::Background(blocks) | Self::Blocks(blocks) => Some(blocks),
            Self::Bytes(_) => None,
        }
    }
}

/// What this node has decided about its copy of a feed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Policy {
    /// The blocks that were given up.
    pub cleared: Runs,
    /// The blocks that only pruned versions need. A copy without them is complete.
    pub pruned: Arc<Runs>,
    /// Those from this block on were given up for a newer version that is still arriving.
    pub pruned_before: u64,
    /// The blocks that peers had pruned before this copy got them.
    pub missed: Arc<Runs>,
    /// Those below this have expired, and are not fetched for anyone.
    pub expired: u64,
    pub is_writer: bool,
    /// Whether it is a map or a folder.
    pub has_versions: bool,
    /// Whether new blocks are fetched to be kept, so that this copy counts as a replica.
    pub is_replica: bool,
    /// Time marks are fetched for the blocks below this.
    pub marks_until: u64,
    /// The most disk space that one answer should take.
    pub largest_answer: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Ask the peer, store its answer, and report the [`Outcome`].
    Request { id: RequestId, peer: PeerId, feed: DiscoveryKey, query: Query },
    /// The answer is no longer needed. No outcome is expected.
    Cancel(RequestId),
    /// [`poll_announcement`](super::Scheduler::poll_announcement) has something for this peer.
    Announce(PeerId),
    /// [`gone_from_peers`](super::Scheduler::gone_from_peers) has changed for this feed, or
    /// [`awaited`](super::Scheduler::awaited) has.
    NoteGone(DiscoveryKey),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Stored,
    /// The peer could not answer, did not, or answered wrongly.
    Failed,
    /// The answer could not be stored, through no fault of the peer.
    Dropped,
}

/// What a peer said about its copy of a feed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Report {
    /// The peer's identity, which outlasts its connection.
    pub sender: Option<NodeId>,
    /// The length of its verified head, or 0 if it sent none this time.
    pub length: u64,
    pub gained: Runs,
    pub lost: Runs,
    pub follow: bool,
    pub keeping: Keeping,
}

/// What a copy says that it keeps. `proto/wire.proto` defines the fields, in `Update`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Keeping {
    pub durable: u64,
    pub delivered: u64,
    pub marked: u64,
    /// `None` if that has not changed, or the peer is of a version that does not tell.
    pub lacking: Option<Lacking>,
}

/// What a copy lacks and does not expect to get.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Lacking {
    /// The blocks before its start, and those that it has missed because they were before a peer's.
    pub gone: Runs,
    /// Other blocks that it has cleared. A copy that lacks those is not complete.
    pub cleared: Runs,
}

impl Lacking {
    pub fn run_at(&self, block: u64) -> Option<Range<u64>> {
        self.gone.run_at(block).or_else(|| self.cleared.run_at(block))
    }

    pub fn end(&self) -> u64 {
        self.gone.end().max(self.cleared.end())
    }

    pub fn all(&self) -> Runs {
        self.gone.iter().chain(self.cleared.iter()).collect()
    }
}

/// Blocks that would be gone, if it were not for suppliers that are away.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Awaited {
    pub blocks: Runs,
    pub peers: Vec<NodeId>,
}

impl fmt::Display for Awaited {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN_RUNS: usize = 4;
        let runs = self.blocks.iter().take(SHOWN_RUNS);
        let mut runs: Vec<_> = runs.map(|run| format!("{run:?}")).collect();
        if self.blocks.run_count() > SHOWN_RUNS {
            runs.push("others".into());
        }
        let runs = runs.join(" or ");
        let peers: Vec<_> = self.peers.iter().map(|peer| format!("{peer:.16}")).collect();
        write!(
            f,
            "no connected peer has blocks {runs}, but the absent peer {} may; \
             they count as gone once network.absent_peer_wait has passed",
            peers.join(" or ")
        )
    }
}

/// What is known of a peer's copy of a feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RemoteCopy {
    pub length: u64,
    pub held: u64,
    /// The blocks under our head that it neither holds nor does without.
    pub lag: u64,
    /// It has stored every block below this that we can give it.
    pub stored: u64,
    /// The same, but 0 unless it subscribes.
    pub delivered: u64,
    /// Whether it has had blocks that we lacked.
    pub has_been_ahead: bool,
}
