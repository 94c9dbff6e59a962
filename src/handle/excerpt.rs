//! Reads a bounded range of a log or a file at once, for a server that sends one after another.
//!
//! Between two such reads nothing is held: no thread, no pin and no want. So a slow client costs only
//! the bytes that it has yet to take.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::reader::past_the_end;
use super::walk::Walker;
use super::{Feed, Folder, Reader, Selection};
use crate::error::{Error, Result};
use crate::names::Span;
use crate::runs::Runs;
use crate::trees::directory::{FileEntry, Item, StoredFile};
use crate::trees::folder::read_content;
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// What a read may fetch beyond its range, since blocks come whole.
const EDGES: u64 = 128 << 10;

/// One file of a [`Folder`], as it was when [`Folder::file`] found it.
///
/// It does not keep its version from being pruned. Reads go on working for as long as any version
/// that is kept has the same content.
#[derive(Clone, Debug)]
pub struct FolderFile {
    feed: Feed,
    file: Arc<StoredFile>,
}

/// Reads each run of blocks that it was told to expect in one go, and nothing beyond it.
struct RunReader<'a> {
    walker: &'a mut Walker,
    no_keep: bool,
    expected: Runs,
    reader: Option<Reader>,
    /// The index of the first of `blocks`.
    first: u64,
    blocks: Vec<Bytes>,
}

impl Feed {
    /// Reads `bytes` into memory, in pieces.
    ///
    /// What is fetched is stored only while the feed stays well below its size cap, and its disk
    /// keeps some room. So a small copy can serve all of a large feed.
    pub async fn excerpt(&self, bytes: Range<u64>) -> Result<Vec<Bytes>> {
        let needed = bytes.end.saturating_sub(bytes.start).saturating_add(EDGES);
        let room = self.run(move |replica| Ok::<_, Error>(replica.reserve(needed))).await?;
        let selection = Selection { no_keep: room.is_none(), ..Span::bytes(bytes).into() };
        let (mut reader, mut pieces) = (self.select(selection).await?, Vec::new());
        while let Some(chunk) = reader.next().await? {
            pieces.push(chunk.data());
        }
        Ok(pieces)
    }
}

impl Folder {
    /// The file at `path`. `None` if nothing is there, or something else.
    pub async fn file(&self, path: impl AsRef<[u8]>) -> Result<Option<FolderFile>> {
        let Some(Item::File(file)) = self.item(path.as_ref()).await? else { return Ok(None) };
        Ok(Some(FolderFile { feed: self.0.feed.clone(), file: file.into() }))
    }
}

impl FolderFile {
    /// Its size, time and hash.
    pub fn entry(&self) -> FileEntry {
        self.file.entry
    }

    /// Like [`Feed::excerpt`], for `bytes` of this file.
    pub async fn excerpt(&self, bytes: Range<u64>) -> Result<Vec<Bytes>> {
        let file = self.file.clone();
        if bytes.end > file.entry.size {
            return Err(past_the_end(bytes.into(), "file", file.entry.size, "bytes"));
        } else if bytes.is_empty() {
            return Ok(Vec::new());
        }
        let read = move |walker: &mut Walker| {
            let room = walker.feed.replica.reserve((bytes.end - bytes.start).saturating_add(EDGES));
            let (no_keep, expected) = (room.is_none(), Runs::default());
            let mut blocks =
                RunReader { walker, no_keep, expected, reader: None, first: 0, blocks: Vec::new() };
            let mut pieces = Vec::new();
            read_content(&mut blocks, &file, bytes, |piece| {
                pieces.push(piece);
                Ok::<_, Error>(())
            })?;
            Ok(pieces)
        };
        self.feed.walk(read).await
    }
}

impl RunReader<'_> {
    async fn read_from(&mut self, index: u64) -> Result<()> {
        let run = index..self.expected.run_at(index).map_or(index.saturating_add(1), |run| run.end);
        let span = Span::blocks(run);
        let mut reader = match self.reader.take() {
            Some(reader) if reader.remaining() == span => reader,
            _ => {
                self.walker.feed.select(Selection { no_keep: self.no_keep, ..span.into() }).await?
            }
        };
        (self.first, self.blocks) = (index, Vec::new());
        if let Some(chunk) = reader.next().await? {
            let data = chunk.data();
            self.first = chunk.block_range().start;
            self.blocks.extend(chunk.blocks().map(|block| data.slice_ref(block)));
        }
        self.reader = Some(reader);
        Ok(())
    }

    fn at_hand(&self, index: u64) -> Option<Bytes> {
        self.blocks.get(usize::try_from(index.checked_sub(self.first)?).ok()?).cloned()
    }
}

impl BlockSource for RunReader<'_> {
    fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
        if self.at_hand(index).is_none() {
            self.walker.waiter().wait(self.read_from(index))?;
        }
        self.at_hand(index).ok_or(TreeError::Malformed("a file that points to the header"))
    }

    fn length(&self) -> u64 {
        self.walker.length()
    }

    fn prefetch(&mut self, blocks: Runs) {
        if !self.no_keep {
            self.walker.prefetch(blocks.clone());
        }
        self.expected = blocks;
    }
}
