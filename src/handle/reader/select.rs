//! Starts a reader: by span, by count from the end, or by time.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Reader;
use super::state::{IfGone, Skipped};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Store;
use crate::feed::cipher::Cipher;
use crate::handle::{Demand, Feed};
use crate::merkle::{Boundary, Edge, Time};
use crate::names::Span;
use crate::runs::Runs;

/// How long peers get to send marks, also for a reader that would wait for blocks forever.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const CLOCK_SKEW: Duration = Duration::from_secs(2);

/// Which blocks [`Feed::select`] reads, and how. The default is all of them, once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Selection {
    /// The blocks or bytes to choose from. Only blocks can be narrowed further.
    pub span: Span,
    /// Only blocks that were appended at this time or later. Times count to the second.
    pub since: Option<SystemTime>,
    /// Only blocks that were appended at this time or earlier.
    pub until: Option<SystemTime>,
    /// Only this many from the end of those.
    pub last: Option<u64>,
    /// Go on as the feed grows, like [`Feed::follow`]. Excludes `until`.
    pub follow: bool,
    /// Skip blocks that are gone wherever they are, and not only at the start of an open span.
    pub skip_gone: bool,
    /// Store nothing that is fetched.
    pub no_keep: bool,
}

impl Default for Selection {
    fn default() -> Self {
        Span::ALL.into()
    }
}

impl From<Span> for Selection {
    fn from(span: Span) -> Self {
        let (since, until, last) = (None, None, None);
        Self { span, since, until, last, follow: false, skip_gone: false, no_keep: false }
    }
}

impl Feed {
    /// Starts to read `span`. Fails if it reaches past the end of the feed.
    ///
    /// The feed's peers are asked for a newer head only if the span lies beyond the known one,
    /// or is open-ended and peers were named with the feed.
    ///
    /// An open-ended span of blocks begins at the first that is not gone. A warning is logged,
    /// and [`Reader::take_skipped`] tells of the others. Any other block that is gone is an error.
    pub async fn read(&self, span: Span) -> Result<Reader> {
        self.select(span.into()).await.map(Reader::logging_skips)
    }

    /// Starts to read `span`, and waits for the parts of it that are yet to be appended.
    ///
    /// In an open-ended span of blocks, it skips those that are gone.
    pub fn follow(&self, span: Span) -> Reader {
        Reader::new(self, self.cipher(), span, true).logging_skips()
    }

    /// Returns once the feed has more than `length` blocks. None is fetched, and no timeout applies.
    pub async fn wait_beyond(&self, length: u64) -> Result<()> {
        let _peers = Demand::new(self);
        self.replica.wait_until(|summary| summary.length > length).await
    }

    /// Like [`Feed::read`] or [`Feed::follow`], with more ways to say what to read.
    ///
    /// A selection by time fails if neither this copy nor a peer has time marks for the feed.
    pub async fn select(&self, selection: Selection) -> Result<Reader> {
        let start = async {
            let cipher = self.cipher();
            self.check_can_read(cipher.as_ref())?;
            let reader = self.start_selection(selection, cipher).await?;
            // The header may have come with the head.
            self.check_can_read(reader.cipher.as_ref()).map(|()| reader)
        };
        start.await.map_err(self.failed("read"))
    }

    /// Reads one block. The header of an encrypted feed reads as empty.
    pub async fn get(&self, index: u64) -> Result<Bytes> {
        let mut reader = self.read(Span::blocks(index..index.saturating_add(1))).await?;
        Ok(reader.next().await?.map(|chunk| chunk.data()).unwrap_or_default())
    }

    /// A reader for [`Reader::next_slice`]. It needs no read key.
    pub(crate) async fn read_stored(&self, blocks: Selection) -> Result<Reader> {
        self.start_selection(blocks, None).await
    }

    async fn start_selection(
        &self,
        selection: Selection,
        cipher: Option<Cipher>,
    ) -> Result<Reader> {
        let Selection { span, since, until, last, follow, skip_gone, no_keep } = selection;
        let is_narrowed = since.is_some() || until.is_some() || last.is_some();
        let refuse = |message| Err(Error::new(ErrorKind::InvalidInput, message));
        if matches!(span, Span::Bytes(_)) && (is_narrowed || skip_gone) {
            return refuse("a span of bytes cannot be narrowed, or have parts skipped");
        } else if follow && until.is_some() {
            return refuse("a read cannot both follow and end at a time");
        } else if follow && since.is_some_and(|since| since > SystemTime::now() + CLOCK_SKEW) {
            return refuse("a read that follows cannot start in the future");
        } else if since.zip(until).is_some_and(|(since, until)| since > until) {
            return refuse("the span of time ends before it starts");
        }
        let mut reader = Reader::new(self, cipher, span, follow);
        if skip_gone {
            reader.if_gone = IfGone::Skip;
        }
        if no_keep {
            reader.keeps = false;
            self.replica.keep_provisional();
        }
        if follow && !is_narrowed {
            reader.meet_peers().await?;
        } else {
            reader.find_head().await?;
        }
        if !follow {
            reader.fix_end()?;
        }
        if is_narrowed {
            reader.narrow(&selection).await?;
        }
        reader.skip_to_start().await?;
        Ok(reader)
    }
}

impl Reader {
    async fn narrow(&mut self, selection: &Selection) -> Result<()> {
        let length = self.extent();
        let mut blocks = self.interval().up_to(length);
        let since = selection.since.map(|time| Edge::Since(time.into()));
        let until = selection.until.map(|time| Edge::Until(time.into()));
        let mut undated = 0..0;
        if !blocks.is_empty() && (since.is_some() || until.is_some()) {
            let (first, last) = self.boundaries(since, until, length).await?;
            self.note_unplaced(&first);
            self.note_unplaced(&last);
            match first {
                Boundary { before: Some(old), .. } => {
                    blocks.start = blocks.start.max(old.blocks.end)
                }
                Boundary { after: Some(oldest), .. } => {
                    undated = self.before_awaited(blocks.start..oldest.blocks.start);
                    blocks.start = blocks.start.max(undated.end);
                }
                _ => {}
            }
            blocks.end = last.after.map_or(blocks.end, |late| blocks.end.min(late.blocks.start));
        }
        blocks.end = blocks.end.max(blocks.start);
        let first_of_last = selection.last.map_or(0, |count| blocks.end.saturating_sub(count));
        blocks.start = blocks.start.max(first_of_last);
        self.note_undated(undated.start.max(first_of_last)..undated.end);

        let follows = self.follows;
        let rest = self.interval();
        rest.start = blocks.start;
        if !follows {
            rest.end = Some(blocks.end);
        }
        Ok(())
    }

    /// The marks around both edges, from this copy if it has them, and else from its peers too.
    async fn boundaries(
        &mut self,
        since: Option<Edge>,
        until: Option<Edge>,
        length: u64,
    ) -> Result<(Boundary, Boundary)> {
        let feed = self.feed.clone();
        let local = async |edge: Option<Edge>| match edge {
            Some(edge) => feed.run(move |replica| local_boundary(replica.store(), edge)).await,
            None => Ok(Boundary::default()),
        };
        let (mut first, mut last) = (local(since).await?, local(until).await?);
        let held = feed.replica.start().max(self.first_of_content())..length;
        let is_vague =
            |edge: Option<Edge>, found: &Boundary| edge.is_some() && !found.is_exact(held.clone());
        if is_vague(since, &first) || is_vague(until, &last) {
            let lacks_marks = first.before.is_none() && last.before.is_none();
            if lacks_marks && !feed.replica.store().is_writable() && self.demand.is_none() {
                self.demand().try_head().await;
            }
            let patience = self.demand().patience().min(LONGEST_WAIT);
            let narrow = async |edge: Option<Edge>, known: Boundary| match edge {
                Some(edge) => {
                    feed.swarm()
                        .fetcher
                        .narrow(&feed.replica, edge, known, held.clone(), patience)
                        .await
                }
                None => known,
            };
            (first, last) = tokio::join!(narrow(since, first), narrow(until, last));
        }
        if first == Boundary::default() && last == Boundary::default() && !held.is_empty() {
            let message = "it has no time marks here, and no peer sent any; \
                           its writer adds them with each append, unless that is an older feedmesh";
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok((first, last))
    }

    /// The marks of awaited blocks may come with them, so those blocks are not left out as undated.
    fn before_awaited(&mut self, blocks: Range<u64>) -> Range<u64> {
        let awaited = self.feed.swarm().sessions.awaited(self.feed.replica.id());
        let Some(first) = awaited.and_then(|awaited| awaited.blocks.within(blocks.clone()).next())
        else {
            return blocks;
        };
        self.skipped.push(Skipped::Unplaced(first.start..blocks.end));
        blocks.start..first.start
    }

    fn note_undated(&mut self, blocks: Range<u64>) {
        self.skipped.extend(self.without_gone(blocks).map(Skipped::Undated));
    }

    fn note_unplaced(&mut self, boundary: &Boundary) {
        let Boundary { before: Some(before), after: Some(after) } = boundary else { return };
        let unplaced = self.without_gone(before.blocks.end..after.blocks.start);
        let note = unplaced.map(Skipped::Unplaced).filter(|note| !self.skipped.contains(note));
        self.skipped.extend(note);
    }

    /// Blocks that are gone have lost their marks with them, and nobody misses those.
    fn without_gone(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        let gone = self.feed.swarm().sessions.gone(self.feed.replica.id());
        let rest = Runs::from(blocks).without(&gone);
        rest.iter().next().map(|run| run.start..rest.end())
    }
}

/// Marks that do not verify count as missing.
fn local_boundary(store: &Store, edge: Edge) -> Result<Boundary> {
    let boundary = store.boundary(edge, Time::now())?;
    Ok(if boundary.is_valid(&store.key(), edge) { boundary } else { Boundary::default() })
}
