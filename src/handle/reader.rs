//! Reads verified blocks in order, and fetches those that are missing.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use super::Feed;
use super::demand::{Demand, Step};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{AppendError, ReadError, Seek};
use crate::merkle::{Blocks, MAX_LENGTH, Slice};
use crate::names::{Interval, Span};
use crate::replication::Want;
use crate::swarm::Wanting;

/// Yields a span of a feed in order. Made by [`Feed::read`] and [`Feed::follow`].
///
/// While it lives, the rest of its span is fetched ahead of background downloads.
pub struct Reader {
    feed: Feed,
    /// What is left to yield. It has an end unless the reader follows.
    rest: Span,
    follows: bool,
    /// The block that holds the start of `rest`, once it is known.
    block: Option<u64>,
    is_stale: bool,
    demand: Option<Demand>,
    wanting: Option<Wanting>,
}

/// Neighbouring blocks, verified against the writer's signature.
///
/// In a span of bytes, the first and the last block are cut to the span.
#[derive(Clone, Debug)]
pub struct Chunk {
    first_block: u64,
    byte_offset: u64,
    blocks: Blocks,
}

impl Feed {
    /// Starts to read `span`. Fails if it reaches past the end of the feed.
    ///
    /// The feed's peers are asked for a newer head only if the span lies beyond the known one,
    /// or is open-ended and peers were named with the feed.
    pub async fn read(&self, span: Span) -> Result<Reader> {
        self.start_read(span).await.map_err(self.failed("read"))
    }

    pub(crate) async fn start_read(&self, span: Span) -> Result<Reader> {
        let mut reader = Reader::new(self, span, false);
        reader.find_end().await.map(|()| reader)
    }

    /// Starts to read `span`, and waits for the parts of it that are yet to be appended.
    pub fn follow(&self, span: Span) -> Reader {
        Reader::new(self, span, true)
    }

    /// Reads one block.
    pub async fn get(&self, index: u64) -> Result<Bytes> {
        let mut reader = self.read(Span::blocks(index..index.saturating_add(1))).await?;
        Ok(reader.next().await?.map(|chunk| chunk.data()).unwrap_or_default())
    }
}

impl Reader {
    /// The next blocks, or `None` at the end of the span. Dropping this future loses nothing.
    pub async fn next(&mut self) -> Result<Option<Chunk>> {
        let next = self.next_slice().await.map_err(self.feed.failed("read"))?;
        Ok(next.map(|(slice, bytes)| {
            let first_block = slice.range().start;
            let skipped = bytes.start - slice.byte_range().start;
            Chunk {
                first_block,
                byte_offset: bytes.start,
                blocks: slice.blocks.cut(skipped, bytes.end - bytes.start),
            }
        }))
    }

    /// The part of the span that has not been yielded. Unless the reader follows, it has an end.
    pub fn remaining(&self) -> Span {
        self.rest
    }

    /// Whether the named peers could not be reached, so that the span ends where the local copy
    /// does, and the feed may be longer.
    pub fn is_stale(&self) -> bool {
        self.is_stale
    }

    /// The next slice, with the bytes of it that lie in the span.
    pub(crate) async fn next_slice(&mut self) -> Result<Option<(Slice, Range<u64>)>> {
        let Interval { start, end } = *self.interval();
        if end == Some(start) {
            self.wanting = None;
            return Ok(None);
        }
        if self.follows {
            self.wait_for_growth(start).await?;
        }
        let block = self.first_block().await?;
        let (blocks, until) = match self.rest {
            Span::Blocks(_) => (block..end.unwrap_or(u64::MAX), u64::MAX),
            Span::Bytes(_) => (block..u64::MAX, end.unwrap_or(u64::MAX)),
        };
        let is_live = self.follows && end.is_none();
        let slice = match is_live.then(|| self.feed.replica.store().latest(block)).flatten() {
            Some(slice) => slice,
            None => self.read_or_fetch(blocks, until).await?,
        };
        let mut bytes = slice.byte_range();
        self.block = Some(slice.range().end);
        match &mut self.rest {
            Span::Blocks(rest) => rest.start = slice.range().end,
            Span::Bytes(rest) => {
                // The tree that led to this block was not verified, but the slice is.
                if !(bytes.start..=bytes.end).contains(&start) {
                    return Err(ReadError::Corrupt(slice.range()).into());
                }
                bytes = start..bytes.end.min(until);
                rest.start = bytes.end;
            }
        }
        Ok(Some((slice, bytes)))
    }

    fn new(feed: &Feed, span: Span, follows: bool) -> Self {
        let mut reader = Self {
            feed: feed.clone(),
            rest: span,
            follows,
            block: None,
            is_stale: false,
            demand: None,
            wanting: None,
        };
        let interval = reader.interval();
        interval.end = interval.end.map(|end| end.max(interval.start));
        reader
    }

    fn interval(&mut self) -> &mut Interval {
        let (Span::Blocks(interval) | Span::Bytes(interval)) = &mut self.rest;
        interval
    }

    /// The length of the feed, in the unit of the span.
    fn extent(&self) -> u64 {
        let summary = self.feed.replica.store().summary();
        if matches!(self.rest, Span::Blocks(_)) { summary.length } else { summary.byte_length }
    }

    fn demand(&mut self) -> &Demand {
        self.demand.get_or_insert_with(|| {
            let demand = Demand::new(&self.feed);
            if self.follows { demand.patient() } else { demand }
        })
    }

    async fn find_end(&mut self) -> Result<()> {
        let (asked, store) = (*self.interval(), self.feed.replica.store());
        let summary = store.summary();
        let is_known =
            summary.length > 0 && !summary.head_damaged && asked.reach() <= self.extent();
        if is_known && asked.end.is_none() && !self.feed.peers.is_empty() {
            self.is_stale =
                !self.demand.insert(Demand::with_fresh_heads(&self.feed)).try_head().await;
        } else if !is_known && (!store.is_writable() || !self.feed.peers.is_empty()) {
            let demand = self.demand.insert(Demand::with_fresh_heads(&self.feed));
            match summary.length {
                0 if demand.has_peers() => demand.head().await?,
                _ => self.is_stale = !demand.try_head().await,
            }
        }
        let extent = self.extent();
        if store.summary().head_damaged && matches!(self.rest, Span::Bytes(_)) {
            return Err(AppendError::HeadDamaged.into());
        }
        if asked.reach() > extent {
            let unit = if matches!(self.rest, Span::Blocks(_)) { "blocks" } else { "bytes" };
            return Err(past_the_end(asked, "feed", extent, unit));
        }
        self.interval().end.get_or_insert(extent);
        Ok(())
    }

    /// Waits until the feed reaches beyond `position`, for as long as it takes.
    async fn wait_for_growth(&mut self, position: u64) -> Result<()> {
        let replica = self.feed.replica.clone();
        if self.demand().has_peers()
            && self.extent() == 0
            && !replica.store().is_writable()
            && replica.settings().following().is_none()
        {
            self.demand().head().await?;
        }
        if self.extent() > position {
            return Ok(());
        }
        // With the want in place, new blocks are pushed along with their head.
        let counts_blocks = matches!(self.rest, Span::Blocks(_));
        if let (None, Some(block)) =
            (&self.wanting, self.block.or(counts_blocks.then_some(position)))
        {
            self.want_from(block).await?;
        }
        replica
            .wait_until(|summary| {
                position < if counts_blocks { summary.length } else { summary.byte_length }
            })
            .await
    }

    async fn first_block(&mut self) -> Result<u64> {
        let block = match (self.block, self.rest) {
            (Some(block), _) => block,
            (None, Span::Blocks(rest)) => rest.start,
            (None, Span::Bytes(rest)) => self.locate(rest.up_to(self.extent())).await?,
        };
        Ok(*self.block.insert(block))
    }

    /// Finds the block that holds the first of `bytes`. If that takes a request, and no block
    /// of `bytes` is held, the answer brings as many of them as fit.
    async fn locate(&mut self, bytes: Range<u64>) -> Result<u64> {
        let feed = self.feed.clone();
        let seek = async |byte| feed.run(move |replica| replica.store().seek(byte)).await;
        let mut wanting = None;
        loop {
            let revision = feed.replica.store().held(|held| held.count());
            let first = match seek(bytes.start).await? {
                Seek::Held(block) => return Ok(block),
                Seek::Among(blocks) => blocks.start,
            };
            if wanting.is_none() {
                let holds_none = match seek(bytes.end - 1).await? {
                    Seek::Held(_) => false,
                    Seek::Among(last) => {
                        feed.replica.store().held(|held| held.count_within(first..last.end) == 0)
                    }
                };
                let asked = if holds_none { bytes.clone() } else { bytes.start..bytes.start + 1 };
                wanting = Some(feed.swarm().sessions.want(feed.replica.id(), Want::Bytes(asked)));
            }
            let has_changed =
                || Step::when(feed.replica.store().held(|held| held.count()) != revision);
            self.demand().until(format!("byte {}", bytes.start), has_changed).await?;
        }
    }

    /// Wants the blocks from `first` to the end of the span, and no others.
    async fn want_from(&mut self, first: u64) -> Result<()> {
        let end = match self.rest {
            Span::Blocks(rest) => rest.up_to(MAX_LENGTH).end,
            Span::Bytes(Interval { end: Some(end), .. }) if end < self.extent() => {
                self.locate(end - 1..end).await? + 1
            }
            Span::Bytes(_) if self.follows => MAX_LENGTH,
            Span::Bytes(_) => self.feed.replica.store().summary().length,
        };
        self.wanting = Some(
            self.feed
                .swarm()
                .sessions
                .want(self.feed.replica.id(), Want::Blocks((first..end).into())),
        );
        Ok(())
    }

    async fn read_or_fetch(&mut self, blocks: Range<u64>, until: u64) -> Result<Slice> {
        let (replica, block) = (self.feed.replica.clone(), blocks.start);
        loop {
            let blocks = blocks.clone();
            match self
                .feed
                .swarm()
                .upkeep
                .run(&replica, move |replica| replica.store().read(blocks, until))
                .await?
            {
                Err(ReadError::Missing(_)) => {}
                result => return Ok(result?),
            }
            if self.wanting.is_none() && self.demand().has_peers() {
                self.want_from(block).await?;
            }
            // A block may take long because those after it come first, and that is progress.
            let end = self.rest_end_block();
            let step = || match replica
                .store()
                .held(|held| (held.contains(block), held.count_within(block..end)))
            {
                (true, _) => Step::Done,
                (false, held) => Step::Waiting(held),
            };
            let fetched = self.demand().until(format!("block {block}"), step).await;
            fetched.map_err(|error| match error.kind() {
                ErrorKind::Unavailable if replica.damaged().contains(block) => Error::new(
                    ErrorKind::Verification,
                    format_args!("block {block} was damaged on disk, and {error}"),
                ),
                _ => error,
            })?;
        }
    }

    fn rest_end_block(&self) -> u64 {
        let length = self.feed.replica.store().summary().length;
        match self.rest {
            Span::Blocks(rest) => rest.up_to(length).end,
            Span::Bytes(_) => length,
        }
    }
}

pub(crate) fn past_the_end(range: Interval, what: &str, extent: u64, unit: &str) -> Error {
    Error::new(
        ErrorKind::OutOfRange,
        format_args!(
            "the range {range} reaches past the end of the {what}, which has {extent} {unit}"
        ),
    )
}

impl Chunk {
    /// The indices of the blocks.
    pub fn block_range(&self) -> Range<u64> {
        self.first_block..self.first_block + self.blocks.count()
    }

    /// Where [`Chunk::data`] lies in the feed's bytes.
    pub fn byte_range(&self) -> Range<u64> {
        self.byte_offset..self.byte_offset + self.blocks.data().len() as u64
    }

    /// The bytes of all the blocks, joined. This makes no copy.
    pub fn data(&self) -> Bytes {
        self.blocks.data().clone()
    }

    /// Each block on its own.
    pub fn blocks(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.blocks.iter()
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reader").field("feed", &self.feed).field("remaining", &self.rest).finish()
    }
}
