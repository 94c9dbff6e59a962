//! What goes into the scheduler, and what comes out.

use std::ops::Range;

use crate::feed::Query;
use crate::keys::DiscoveryKey;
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

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    /// Ask the peer, store its answer, and report the [`Outcome`].
    Request { id: RequestId, peer: PeerId, feed: DiscoveryKey, query: Query },
    /// The answer is no longer needed. No outcome is expected.
    Cancel(RequestId),
    /// [`poll_announcement`](super::Scheduler::poll_announcement) has something for this peer.
    Announce(PeerId),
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
    /// The length of its verified head, or 0 if it sent none this time.
    pub length: u64,
    pub gained: Runs,
    pub lost: Runs,
    pub follow: bool,
    /// How many blocks from the start it holds durably.
    pub durable: u64,
}

/// What is known of a peer's copy of a feed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RemoteCopy {
    pub length: u64,
    pub held: u64,
    pub durable: u64,
}
