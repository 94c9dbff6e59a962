//! A reader, and where it stands.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use tokio::time::sleep;
use tracing::warn;

use crate::feed::cipher::Cipher;
use crate::feed::layout::content_offset;
use crate::feed::{Interest, Summary};
use crate::handle::Feed;
use crate::handle::demand::Demand;
use crate::merkle::Slice;
use crate::names::{Interval, Span};
use crate::replication::Awaited;
use crate::swarm::{InOrder, Passing, Wanting};

/// Most waits for a peer that has just left are shorter than this.
const UNMENTIONED_WAIT: Duration = Duration::from_secs(2);

/// Yields a span of a feed in order. Made by [`Feed::read`], [`Feed::follow`] and [`Feed::select`].
///
/// While it lives, the rest of its span is fetched ahead of background downloads.
pub struct Reader {
    pub(super) feed: Feed,
    /// With one, a span of bytes counts only content, and the header is left out.
    pub(super) cipher: Option<Cipher>,
    /// What is left to yield. It has an end unless the reader follows.
    pub(super) rest: Span,
    pub(super) follows: bool,
    /// Whether what is fetched is stored.
    pub(super) keeps: bool,
    pub(super) if_gone: IfGone,
    /// The block that holds the start of `rest`, once it is known.
    pub(super) block: Option<u64>,
    /// The block after the last of a span of bytes, once it is known.
    pub(super) end_block: Option<u64>,
    /// The slice after the one that was yielded last, if it is read already.
    pub(super) ahead: Option<Box<Slice>>,
    pub(super) is_stale: bool,
    pub(super) skipped: Vec<Skipped>,
    /// The caller may know nothing of skipping.
    logs_skips: bool,
    pub(super) demand: Option<Demand>,
    pub(super) wanting: Option<(Wanting, Interest)>,
    pub(super) passing: Option<Passing>,
    /// Counts the slices that were not stored.
    pub(super) passed: u64,
    _in_order: Option<InOrder>,
}

/// Blocks that a [`Reader`] has left out, or could not choose among.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Skipped {
    /// They have expired or were cleared, and no connected peer has them.
    Gone(Range<u64>),
    /// They were asked for by time, and have no time marks.
    Undated(Range<u64>),
    /// An end of the span of time lies among them, and their marks are lost. They are all read.
    Unplaced(Range<u64>),
}

/// What a reader does at blocks that are gone.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfGone {
    Fail,
    SkipAtStart,
    Skip,
}

impl Reader {
    /// The part of the span that has not been yielded. Unless the reader follows, it has an end.
    pub fn remaining(&self) -> Span {
        self.rest
    }

    /// Whether the named peers could not be reached, so that the span ends where the local copy
    /// does, and the feed may be longer.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// What was left out since the last call.
    pub fn take_skipped(&mut self) -> Vec<Skipped> {
        std::mem::take(&mut self.skipped)
    }

    /// Says why, once the reader's next block has been with no connected peer for a while, and is
    /// awaited from one that is away. Poll it beside [`Self::next`]. It may never end.
    pub fn held_up(&self) -> impl Future<Output = String> + Send + use<> {
        let (feed, rest, block) = (self.feed.clone(), self.rest, self.block);
        async move {
            let block = if let Span::Blocks(rest) = rest { Some(rest.start) } else { block };
            let awaited = || {
                let awaited = feed.swarm().sessions.awaited(feed.replica.id())?;
                let blocks = awaited.blocks.run_at(block?)?;
                Some(Awaited { blocks: (block?..blocks.end).into(), ..awaited })
            };
            loop {
                sleep(UNMENTIONED_WAIT).await;
                let mut changes = feed.replica.changes();
                if let Some(awaited) = awaited() {
                    return awaited.to_string();
                }
                _ = changes.changed().await;
            }
        }
    }

    pub(super) fn new(feed: &Feed, cipher: Option<Cipher>, span: Span, follows: bool) -> Self {
        let if_gone = match span {
            Span::Blocks(Interval { end: None, .. }) if follows => IfGone::Skip,
            Span::Blocks(Interval { end: None, .. }) => IfGone::SkipAtStart,
            _ => IfGone::Fail,
        };
        // One client of a frugal handle must not make the others wait.
        let is_awaiting = follows && !feed.is_frugal;
        let mut reader = Self {
            feed: feed.clone(),
            cipher,
            rest: span,
            follows,
            keeps: true,
            if_gone,
            block: None,
            end_block: None,
            ahead: None,
            is_stale: false,
            skipped: Vec::new(),
            logs_skips: false,
            demand: None,
            wanting: None,
            passing: None,
            passed: 0,
            _in_order: is_awaiting.then(|| feed.swarm().sessions.read_in_order(&feed.replica)),
        };
        let first = reader.least_start();
        let interval = reader.interval();
        interval.start = interval.start.max(first);
        interval.end = interval.end.map(|end| end.max(interval.start));
        reader
    }

    pub(crate) fn logging_skips(mut self) -> Self {
        self.logs_skips = true;
        self.skipped.iter().for_each(|skipped| self.log(skipped));
        self
    }

    pub(super) fn log(&self, skipped: &Skipped) {
        if self.logs_skips {
            warn!(feed = self.feed.replica.label(), reason = skipped.to_string(), "blocks skipped");
        }
    }

    pub(super) fn interval(&mut self) -> &mut Interval {
        let (Span::Blocks(interval) | Span::Bytes(interval)) = &mut self.rest;
        interval
    }

    /// The first block that is not the header of an encrypted feed.
    pub(super) fn first_of_content(&self) -> u64 {
        u64::from(self.cipher.is_some())
    }

    /// The same, in the unit of the span.
    pub(super) fn least_start(&self) -> u64 {
        if matches!(self.rest, Span::Blocks(_)) { self.first_of_content() } else { 0 }
    }

    /// The length of the feed, in the unit of the span.
    pub(super) fn extent(&self) -> u64 {
        self.extent_of(self.feed.replica.store().summary())
    }

    pub(super) fn extent_of(&self, summary: Summary) -> u64 {
        match self.rest {
            Span::Blocks(_) => summary.length,
            Span::Bytes(_) => self.offset_of(summary.length, summary.byte_length),
        }
    }

    /// Where `block` starts in a span of bytes, if it is stored at `offset`.
    pub(super) fn offset_of(&self, block: u64, offset: u64) -> u64 {
        if self.cipher.is_some() { content_offset(block, offset) } else { offset }
    }

    /// Where `slice` lies in a span of bytes.
    pub(super) fn bytes_of(&self, slice: &Slice) -> Range<u64> {
        let (blocks, stored) = (slice.range(), slice.byte_range());
        self.offset_of(blocks.start, stored.start)..self.offset_of(blocks.end, stored.end)
    }

    pub(super) fn demand(&mut self) -> &Demand {
        match self.demand.take() {
            Some(demand) => self.demand.insert(demand),
            None => self.set_demand(Demand::new(&self.feed)),
        }
    }

    pub(super) fn set_demand(&mut self, demand: Demand) -> &Demand {
        self.demand.insert(if self.follows { demand.patient() } else { demand })
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("feed", &self.feed).field("remaining", &self.rest).finish()
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Gone(blocks) => write!(
                f,
                "blocks {blocks:?} are gone: they have expired or were cleared; reading from block {}",
                blocks.end
            ),
            Self::Undated(blocks) => {
                write!(f, "blocks {blocks:?} have no time marks, and are left out")
            }
            Self::Unplaced(blocks) => write!(
                f,
                "blocks {blocks:?} have lost their time marks, so some may be from outside the span"
            ),
        }
    }
}
