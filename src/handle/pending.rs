//! The blocks of a commit in progress. They are written in batches, and can be taken back.

use crate::error::Result;
use crate::feed::{Append, AppendError};
use crate::home::Replica;
use crate::merkle::{Blocks, Frontier, MAX_SLICE_BLOCKS};

const WRITE_BATCH: usize = 1 << 20;

#[derive(Default)]
pub(super) struct PendingCommit {
    append: Option<Append>,
    /// How many blocks the append has been given.
    written: u64,
    /// The blocks after those.
    sizes: Vec<u32>,
    data: Vec<u8>,
    savepoint: Option<Savepoint>,
}

enum Savepoint {
    /// Behind this many of the unwritten blocks and bytes.
    Unwritten {
        blocks: usize,
        bytes: usize,
    },
    Written {
        blocks: u64,
        frontier: Frontier,
    },
}

impl PendingCommit {
    pub fn count(&self) -> u64 {
        self.written + self.sizes.len() as u64
    }

    /// `start` is the feed's length before the commit.
    pub fn push(&mut self, replica: &Replica, start: u64, block: &[u8]) -> Result<()> {
        self.sizes.push(block.len() as u32);
        self.data.extend_from_slice(block);
        while self.data.len() >= WRITE_BATCH || self.sizes.len() as u64 >= MAX_SLICE_BLOCKS {
            self.write(replica, start)?;
        }
        Ok(())
    }

    pub fn set_savepoint(&mut self) {
        self.savepoint =
            Some(Savepoint::Unwritten { blocks: self.sizes.len(), bytes: self.data.len() });
    }

    pub fn roll_back(&mut self) -> Result<()> {
        let (blocks, bytes) = match self.savepoint.take() {
            None => return Ok(()),
            Some(Savepoint::Unwritten { blocks, bytes }) => (blocks, bytes),
            Some(Savepoint::Written { blocks, frontier }) => {
                self.append =
                    self.append.take().map(|append| append.roll_back(frontier)).transpose()?;
                self.written = blocks;
                (0, 0)
            }
        };
        self.sizes.truncate(blocks);
        self.data.truncate(bytes);
        Ok(())
    }

    /// Signs the blocks, makes them durable, and returns the feed's new length.
    pub fn commit(mut self, replica: &Replica, start: u64) -> Result<u64> {
        self.savepoint = None;
        if !self.sizes.is_empty() {
            self.write(replica, start)?;
        }
        self.append.map_or(Ok(start), |append| Ok(append.commit()?.end))
    }

    /// An append can go back only to the end of a batch, so one ends at the savepoint.
    fn write(&mut self, replica: &Replica, start: u64) -> Result<()> {
        let append = self.append.take().map_or_else(|| replica.begin_append(), Ok)?;
        let (mut later_sizes, mut later_data) = (Vec::new(), Vec::with_capacity(WRITE_BATCH));
        match self.savepoint {
            Some(Savepoint::Unwritten { blocks: 0, .. }) => {
                self.savepoint =
                    Some(Savepoint::Written { blocks: self.written, frontier: append.savepoint() });
            }
            Some(Savepoint::Unwritten { blocks, bytes }) => {
                later_sizes = self.sizes.split_off(blocks);
                later_data.extend(self.data.drain(bytes..));
                self.savepoint = Some(Savepoint::Unwritten { blocks: 0, bytes: 0 });
            }
            _ => {}
        }
        let sizes = std::mem::replace(&mut self.sizes, later_sizes);
        let data = std::mem::replace(&mut self.data, later_data);
        match Blocks::new(sizes, data.into()) {
            Some(blocks) if append.length() == start + self.written => {
                self.append = Some(append.write(&blocks)?);
                self.written += blocks.count();
                Ok(())
            }
            _ => Err(AppendError::Overtaken.into()),
        }
    }
}
