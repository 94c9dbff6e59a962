//! Appends lines together with the position that they reach in their source.

use std::sync::Arc;

use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;

use super::Feed;
use crate::error::Result;
use crate::feed::Append;
use crate::home::Replica;
use crate::merkle::{Blocks, Time};
use crate::storage::{Position, Producer};

/// The disk space of one commit. More would only keep readers waiting, and take memory.
const LARGEST_COMMIT: u64 = 8 << 20;

/// The right to append, which work on a disk thread keeps even if its caller goes away.
pub(super) type Turn = Arc<OwnedMutexGuard<()>>;

impl Feed {
    /// Appends a block for each line of `lines`, which begin at byte `offset` of a stream. Returns
    /// the feed's length once they are durable.
    ///
    /// What the feed has of that stream already is left out. So after any failure, and after a
    /// crash, the same call can be made again, and each line is stored once. `stream` is a random
    /// number that the caller picks for it. The feed remembers the 128 streams that wrote last.
    ///
    /// A line over [`MAX_BLOCK_SIZE`](crate::MAX_BLOCK_SIZE) is split, and a last line without an
    /// end is a block too.
    pub async fn append_lines(
        &self,
        stream: u128,
        offset: u64,
        lines: impl Into<Bytes>,
    ) -> Result<u64> {
        let producer = Producer::Stream(stream.to_be_bytes());
        let lines: Bytes = lines.into();
        let is_empty = lines.is_empty();
        match self.append_unseen(producer, offset, lines).await {
            // A pipe begins by appending nothing, to learn whether it can ever append.
            Err(error) if is_empty && error.is_out_of_space() => {
                Ok(self.replica.store().summary().length)
            }
            appended => appended.map_err(self.failed("append to")),
        }
    }

    /// How much disk space one commit of lines may take.
    pub(super) fn room_for_lines(&self) -> u64 {
        let room = self.replica.largest_step().unwrap_or(LARGEST_COMMIT).min(LARGEST_COMMIT);
        // A line takes at least 80 bytes for the tree, and encryption adds 40.
        if self.replica.is_encrypted() { room / 3 * 2 } else { room }
    }

    pub(super) async fn turn_for_lines(&self) -> Result<Turn> {
        self.check_plain(&Blocks::default())?;
        self.hear_peers_before_first_append().await;
        Ok(self.turn_to_append().await.into())
    }

    /// Begins an append, and hands it to `write` with the value that `producer` has reached.
    pub(super) async fn append_at_position<T: Send + 'static>(
        &self,
        turn: &Turn,
        producer: Producer,
        write: impl FnOnce(Append, Option<Vec<u8>>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let turn = turn.clone();
        let work = move |replica: &Replica| {
            let _turn = turn;
            // This comes first, since it settles what a failed append has left in doubt.
            let append = replica.begin_append()?;
            let mut positions = replica.store().positions()?.into_iter();
            let own = positions.find(|position| position.producer == producer);
            write(append, own.map(|position| position.value))
        };
        let written = self.run(work).await;
        self.swarm().upkeep.trim(&self.replica).await;
        written
    }

    async fn append_unseen(
        &self,
        producer: Producer,
        offset: u64,
        mut lines: Bytes,
    ) -> Result<u64> {
        let (turn, end) = (self.turn_for_lines().await?, offset.saturating_add(lines.len() as u64));
        loop {
            let (feed, room) = (self.clone(), self.room_for_lines());
            let write = move |append: Append, reached: Option<Vec<u8>>| {
                let reached = reached.and_then(|value| value.try_into().ok());
                let unseen = end.saturating_sub(reached.map_or(0, u64::from_be_bytes));
                let mut rest = lines.slice(lines.len().saturating_sub(unseen as usize)..);
                let blocks = Blocks::take_lines(&mut rest, room).limited_to(feed.largest_block());
                if blocks.count() == 0 {
                    return Ok((append.commit()?.end, rest));
                }
                feed.check_plain(&blocks)?;
                let value = (end - rest.len() as u64).to_be_bytes().into();
                Ok((commit(append, &blocks, Position { producer, value })?, rest))
            };
            let length;
            (length, lines) = self.append_at_position(&turn, producer, write).await?;
            if lines.is_empty() {
                return Ok(length);
            }
        }
    }
}

/// Returns the feed's length.
pub(super) fn commit(append: Append, blocks: &Blocks, position: Position) -> Result<u64> {
    let append = if blocks.count() > 0 { append.write(blocks)? } else { append };
    Ok(append.dated(Time::now()).reaching(position).commit()?.end)
}
