//! Appends: batches that share a flush, and streams of any size.

use std::ops::Range;
use std::sync::Arc;

use bytes::{BufMut, BytesMut};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::oneshot;

use super::replica::Replica;
use super::{Error, ErrorKind, Feed, Result};
use crate::merkle::{Blocks, MAX_BLOCK_SIZE, MAX_SLICE_BLOCKS};
use crate::versions::FeedKind;

/// About how much of a stream is hashed and written at a time.
const BATCH_BYTES: usize = 1 << 20;

/// How a stream is cut into blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Chunking {
    /// Blocks of this many bytes, from 1 to [`MAX_BLOCK_SIZE`]. The last may be shorter.
    Size(usize),
    /// A block for each line, with its line end.
    Lines,
}

/// The appends to one feed that wait for their turn.
#[derive(Default)]
pub(super) struct Queue {
    turn: Arc<tokio::sync::Mutex<()>>,
    waiting: Mutex<Vec<(Blocks, Receipt)>>,
}

type Receipt = oneshot::Sender<Result<Range<u64>>>;

/// Has the files looked after when a stream ends, also if it ends by being dropped.
struct Tidy<'a>(&'a Feed);

/// Cuts a stream into batches of blocks.
struct Splitter<R> {
    input: R,
    chunking: Chunking,
    buffer: BytesMut,
    at_end: bool,
}

impl Queue {
    pub async fn turn(&self) -> tokio::sync::OwnedMutexGuard<()> {
        self.turn.clone().lock_owned().await
    }
}

impl Default for Chunking {
    /// Blocks of 4 KiB.
    fn default() -> Self {
        Self::Size(4096)
    }
}

impl Feed {
    /// Appends `blocks` under one signature, and returns their indices once they are durable.
    ///
    /// Either all of them are appended or none. Concurrent appends share a flush.
    pub async fn append(
        &self,
        blocks: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Range<u64>> {
        let blocks =
            Blocks::join(blocks).map_err(|size| too_large(format_args!("a block of {size} bytes")));
        async { self.append_batch(blocks?).await }.await.map_err(self.failed("append to"))
    }

    /// Appends all of `input` under one signature, and returns the indices of the new blocks
    /// once they are durable. Memory does not grow with the input.
    ///
    /// If the input fails or this future is dropped early, nothing is appended. Other appends to
    /// the feed wait meanwhile.
    pub async fn append_from(
        &self,
        input: impl AsyncRead + Unpin,
        chunking: Chunking,
    ) -> Result<Range<u64>> {
        self.append_stream(input, chunking).await.map_err(self.failed("append to"))
    }

    /// Plain blocks would break a map or a folder, and must not make a log pass for one.
    fn check_plain(&self, blocks: &Blocks) -> Result<()> {
        self.replica.store.check_writable()?;
        let first = blocks.iter().next().filter(|_| self.replica.store.summary().length == 0);
        let message = match (self.replica.kind(), first.map(FeedKind::of)) {
            (None | Some(FeedKind::Log), None | Some(FeedKind::Log)) => return Ok(()),
            (Some(kind), _) => {
                format!("it is a {kind} feed, which takes commits and not plain blocks")
            }
            (None, _) => "a log cannot start with the 16 bytes that mark a map or a folder".into(),
        };
        Err(Error::new(ErrorKind::WrongKind, message))
    }

    async fn append_batch(&self, blocks: Blocks) -> Result<Range<u64>> {
        self.check_plain(&blocks)?;
        let (sender, receiver) = oneshot::channel();
        self.replica.appends.waiting.lock().push((blocks, sender));
        // Whoever gets the turn commits for all who wait, so that must not be cancelled.
        let (swarm, replica) = (self.swarm().clone(), self.replica.clone());
        self.swarm().tasks.spawn(async move {
            let _turn = replica.appends.turn.lock().await;
            let waiting = std::mem::take(&mut *replica.appends.waiting.lock());
            let (batches, senders): (Vec<_>, Vec<_>) = waiting.into_iter().unzip();
            if !batches.is_empty() {
                let results = swarm
                    .run(&replica, move |replica| commit_all(replica, &batches))
                    .await
                    .flatten();
                for (at, sender) in senders.into_iter().enumerate() {
                    _ = sender.send(
                        results.as_ref().map(|ranges| ranges[at].clone()).map_err(Error::clone),
                    );
                }
            }
        });
        let result = self.swarm().tasks.stop.run_until_cancelled(receiver).await;
        result.and_then(Result::ok).ok_or_else(Error::closed)?
    }

    async fn append_stream(
        &self,
        input: impl AsyncRead + Unpin,
        chunking: Chunking,
    ) -> Result<Range<u64>> {
        if matches!(chunking, Chunking::Size(size) if !(1..=MAX_BLOCK_SIZE).contains(&size)) {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "the chunk size must be from 1 byte to 16 MiB",
            ));
        }
        self.check_plain(&Blocks::default())?;
        let mut splitter = Splitter { input, chunking, buffer: BytesMut::new(), at_end: false };
        let mut batch = splitter.next().await?;
        if splitter.is_done() {
            return self.append_batch(batch).await;
        }

        self.check_plain(&batch)?;
        let _tidy = Tidy(self);
        // The turn travels with the append, so it is held until the last write has ended.
        let turn = self.replica.appends.turn().await;
        let mut open =
            self.run(|replica| replica.begin_append().map(|append| (append, turn))).await?;
        while batch.count() > 0 {
            let write = self.run(move |_| {
                let (append, turn) = open;
                append.write(&batch).map(|append| (append, turn))
            });
            (open, batch) = tokio::try_join!(write, splitter.next())?;
        }
        self.run(move |_| {
            let (append, _turn) = open;
            append.commit()
        })
        .await
    }
}

impl Drop for Tidy<'_> {
    fn drop(&mut self) {
        let (swarm, replica) = (self.0.swarm().clone(), self.0.replica.clone());
        self.0.swarm().tasks.spawn(async move {
            let _turn = replica.appends.turn.lock().await;
            swarm.settle(&replica);
        });
    }
}

/// Signs each batch, as if it had been appended alone.
fn commit_all(replica: &Replica, batches: &[Blocks]) -> Result<Vec<Range<u64>>> {
    let mut append = replica.begin_append()?;
    let mut ranges = Vec::new();
    for blocks in batches {
        let start = append.length();
        append = append.write(blocks)?;
        append.sign();
        ranges.push(start..append.length());
    }
    append.commit()?;
    Ok(ranges)
}

impl<R: AsyncRead + Unpin> Splitter<R> {
    fn is_done(&self) -> bool {
        self.at_end && self.buffer.is_empty()
    }

    /// The next batch, which is empty only at the end.
    async fn next(&mut self) -> Result<Blocks> {
        match self.chunking {
            Chunking::Size(size) => {
                let count = (BATCH_BYTES / size).clamp(1, MAX_SLICE_BLOCKS as usize);
                self.fill(count * size).await?;
                Ok(Blocks::chunked(self.buffer.split().freeze(), size))
            }
            Chunking::Lines => self.next_lines().await,
        }
    }

    async fn next_lines(&mut self) -> Result<Blocks> {
        let mut wanted = BATCH_BYTES;
        let (sizes, total) = loop {
            self.fill(wanted).await?;
            let ends = memchr::memchr_iter(b'\n', &self.buffer).map(|at| at + 1);
            let last = (self.at_end && self.buffer.last().is_some_and(|&byte| byte != b'\n'))
                .then_some(self.buffer.len());
            let mut total = 0;
            let sizes = ends
                .chain(last)
                .take(MAX_SLICE_BLOCKS as usize)
                .map(|end| (end - std::mem::replace(&mut total, end)) as u32);
            let sizes: Vec<_> = sizes.collect();
            if !sizes.is_empty() || self.at_end {
                break (sizes, total);
            }
            if self.buffer.len() > MAX_BLOCK_SIZE {
                return Err(too_large("a line"));
            }
            wanted = (self.buffer.len() * 2).min(MAX_BLOCK_SIZE + 1);
        };
        Blocks::new(sizes, self.buffer.split_to(total).freeze()).ok_or_else(|| too_large("a line"))
    }

    async fn fill(&mut self, length: usize) -> Result<()> {
        while !self.at_end && self.buffer.len() < length {
            let lacking = length - self.buffer.len();
            self.buffer.reserve(lacking);
            let read = self.input.read_buf(&mut (&mut self.buffer).limit(lacking)).await;
            self.at_end =
                read.map_err(|error| Error::from(error).context("cannot read the input"))? == 0;
        }
        Ok(())
    }
}

fn too_large(what: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::TooLarge, format_args!("{what} is over the limit of 16 MiB for a block"))
}
