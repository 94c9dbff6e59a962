//! The marks file: a slot for each time mark, in the order of their blocks.
//!
//! Each slot has a checksum. One that is torn, rotten or freed is passed over, and its blocks then
//! count with the next mark. So the file needs no journal and no recovery.
//!
//! Times rise from slot to slot, except where the writer's clock stepped back. Each slot names the
//! first of its *stretch* of rising times, so that every stretch can be searched by halving.

use std::ops::Range;

use bytes::{Buf, BufMut};
use sha2::{Digest, Sha256};

use super::{File, Folder, Mode, Name, StorageError, envelope};
use crate::merkle::{Boundary, Edge, Mark, Time};

const MAGIC: &[u8; 7] = b"feedmrk";
const VERSION: u8 = 1;
const SLOT: usize = 128;
const CHECKED: usize = SLOT - 4;
/// Slot 0 holds the header.
const FIRST_SLOT: u64 = 1;
const SLOTS_PER_READ: u64 = 32;
/// Older stretches are searched as if they were one.
const MAX_STRETCHES: usize = 256;
/// A mark that is this far ahead of our clock, and that a step back follows, has a wrong time.
const PLAUSIBLE_LEAD: u64 = 24 * 3600 * 1000;

pub(crate) struct MarkFile {
    file: File,
    /// One past the last slot that the file reaches.
    end: u64,
}

struct Stored {
    slot: u64,
    mark: Mark,
    stretch_start: u64,
}

impl MarkFile {
    pub fn open(folder: &Folder, mode: Mode) -> Result<Option<Self>, StorageError> {
        folder.open_if_present(Name::Marks, mode)?.map(Self::new).transpose()
    }

    /// Durably writes the header. `origin` is the first block that is to get a mark, unless the
    /// header names one already.
    pub fn create(folder: &Folder, origin: u64) -> Result<Self, StorageError> {
        let marks = Self::new(folder.open(Name::Marks, Mode::Create)?)?;
        let origin = marks.origin()?.unwrap_or(origin);
        marks.file.write(0, &envelope::wrap(MAGIC, VERSION, &origin.to_be_bytes()))?;
        marks.flush()?;
        folder.flush(Name::Marks).map(|()| marks)
    }

    /// `None` if the header was never finished.
    pub fn origin(&self) -> Result<Option<u64>, StorageError> {
        match envelope::open(MAGIC, &self.file.read(0, SLOT)?) {
            Some((VERSION, mut body)) => Ok(body.try_get_u64().ok()),
            Some(_) => Err(Name::Marks.damaged("was written by a newer feedmesh")),
            None => Ok(None),
        }
    }

    pub fn last(&self) -> Result<Option<Mark>, StorageError> {
        Ok(self.last_below(self.end)?.map(|stored| stored.mark))
    }

    /// Adds those of `marks` that reach beyond the last. Returns where the last ends now.
    pub fn extend(&mut self, marks: &[Mark]) -> Result<u64, StorageError> {
        let mut last = self.last_below(self.end)?;
        let first_slot = last.as_ref().map_or(FIRST_SLOT, |last| last.slot + 1);
        let mut bytes = Vec::with_capacity(marks.len() * SLOT);
        for mark in marks {
            let slot = first_slot + (bytes.len() / SLOT) as u64;
            let stretch_start = match &last {
                Some(last) if mark.blocks.end <= last.mark.blocks.end => continue,
                Some(last) if last.mark.time <= mark.time => last.stretch_start,
                _ => slot,
            };
            bytes.extend(last.insert(Stored { slot, mark: mark.clone(), stretch_start }).encode());
        }
        self.file.write(offset(first_slot), &bytes)?;
        self.end = self.end.max(first_slot + (bytes.len() / SLOT) as u64);
        Ok(last.map_or(0, |last| last.mark.blocks.end))
    }

    pub fn flush(&self) -> Result<(), StorageError> {
        self.file.flush()
    }

    /// Up to `limit` of the first marks that end beyond `length`.
    pub fn beyond(&self, length: u64, limit: u64) -> Result<Vec<Mark>, StorageError> {
        let at = self.partition(FIRST_SLOT..self.end, |mark| mark.blocks.end <= length)?;
        let Some(first) = self.first_within(at..self.end)? else { return Ok(Vec::new()) };
        let stored = self.read(first.slot..self.end.min(first.slot + limit))?;
        Ok(stored.into_iter().map(|stored| stored.mark).collect())
    }

    /// Where the clock has stepped back, this is the widest reading of `edge`.
    pub fn boundary(&self, edge: Edge, now: Time) -> Result<Boundary, StorageError> {
        let at = match edge {
            Edge::Since(_) => self.first_inside(edge, now)?,
            Edge::Until(_) => self.end_of_inside(edge)?,
        };
        Ok(Boundary {
            before: self.last_below(at)?.map(|stored| stored.mark),
            after: self.first_within(at..self.end)?.map(|stored| stored.mark),
        })
    }

    /// Frees the marks of the blocks below `start`. The last of them stays, as proof that what
    /// lies before the next is older.
    pub fn free_below(&self, start: u64) -> Result<(), StorageError> {
        let at = self.partition(FIRST_SLOT..self.end, |mark| mark.blocks.end <= start)?;
        self.file.punch(offset(FIRST_SLOT)..offset(at - 1))
    }

    fn new(file: File) -> Result<Self, StorageError> {
        let end = (file.len()? / SLOT as u64).clamp(FIRST_SLOT, u32::MAX.into());
        Ok(Self { file, end })
    }

    /// Marks with a wrong time count with the one after them. Otherwise a clock that was once a
    /// year ahead would keep everything behind that from expiring for a year.
    fn first_inside(&self, edge: Edge, now: Time) -> Result<u64, StorageError> {
        let mut first_wrong = None;
        for stretch in self.stretches()? {
            let at = self.partition(stretch.clone(), |mark| mark.is_before(edge))?;
            if at > stretch.start {
                first_wrong = None;
            }
            let Some(found) = self.first_within(at..stretch.end)? else { continue };
            if found.mark.time.0 <= now.0.saturating_add(PLAUSIBLE_LEAD) {
                return Ok(first_wrong.unwrap_or(at));
            }
            first_wrong.get_or_insert(at);
        }
        Ok(first_wrong.unwrap_or(self.end))
    }

    fn end_of_inside(&self, edge: Edge) -> Result<u64, StorageError> {
        for stretch in self.stretches()?.into_iter().rev() {
            let at = self.partition(stretch.clone(), |mark| mark.is_before(edge))?;
            if at > stretch.start {
                return Ok(at);
            }
        }
        Ok(FIRST_SLOT)
    }

    /// The slots of each stretch, from the oldest.
    fn stretches(&self) -> Result<Vec<Range<u64>>, StorageError> {
        let (mut stretches, mut end) = (Vec::new(), self.end);
        while let Some(last) = self.last_below(end)? {
            let has_room = stretches.len() < MAX_STRETCHES;
            let start = if has_room { last.stretch_start } else { FIRST_SLOT };
            stretches.push(start..end);
            end = start;
        }
        stretches.reverse();
        Ok(stretches)
    }

    /// One past the last of `slots` whose mark `is_early`, or else their start.
    fn partition(
        &self,
        slots: Range<u64>,
        is_early: impl Fn(&Mark) -> bool,
    ) -> Result<u64, StorageError> {
        let Range { start: mut low, end: mut high } = slots;
        while low < high {
            let middle = low.midpoint(high);
            match self.first_within(middle..high)? {
                Some(found) if is_early(&found.mark) => low = found.slot + 1,
                _ => high = middle,
            }
        }
        Ok(low)
    }

    fn last_below(&self, end: u64) -> Result<Option<Stored>, StorageError> {
        let just_below = |end: u64| self.first_within(FIRST_SLOT.max(end - 1)..end);
        match just_below(end)? {
            Some(stored) => Ok(Some(stored)),
            None => just_below(self.partition(FIRST_SLOT..end, |_| true)?),
        }
    }

    fn first_within(&self, slots: Range<u64>) -> Result<Option<Stored>, StorageError> {
        let (mut start, mut count) = (slots.start, 1);
        while start < slots.end {
            let end = slots.end.min(start + count);
            if let Some(found) = self.read(start..end)?.into_iter().next() {
                return Ok(Some(found));
            }
            (start, count) = (self.file.skip_holes(offset(end)) / SLOT as u64, SLOTS_PER_READ);
        }
        Ok(None)
    }

    /// The intact ones among `slots`.
    fn read(&self, slots: Range<u64>) -> Result<Vec<Stored>, StorageError> {
        let bytes = self.file.read(offset(slots.start), slots.clone().count() * SLOT)?;
        let records = slots.zip(bytes.as_chunks().0);
        Ok(records.filter_map(|(slot, bytes)| Stored::decode(slot, bytes)).collect())
    }
}

impl Stored {
    fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(SLOT);
        bytes.put_u64(self.mark.time.0);
        bytes.put_u64(self.mark.blocks.start);
        bytes.put_u64(self.mark.blocks.end);
        bytes.put_slice(&self.mark.tree_hash);
        bytes.put_slice(&self.mark.signature);
        bytes.put_u32(self.stretch_start as u32);
        bytes.extend(&Sha256::digest(&bytes)[..SLOT - CHECKED]);
        bytes
    }

    fn decode(slot: u64, bytes: &[u8; SLOT]) -> Option<Self> {
        let (mut body, checksum) = bytes.split_at(CHECKED);
        if !Sha256::digest(body).starts_with(checksum) {
            return None;
        }
        let (time, blocks) = (Time(body.get_u64()), body.get_u64()..body.get_u64());
        let mut mark = Mark { time, blocks, tree_hash: [0; 32], signature: [0; 64] };
        body.copy_to_slice(&mut mark.tree_hash);
        body.copy_to_slice(&mut mark.signature);
        let stretch_start = body.get_u32().into();
        (FIRST_SLOT..=slot).contains(&stretch_start).then_some(Self { slot, mark, stretch_start })
    }
}

fn offset(slot: u64) -> u64 {
    slot * SLOT as u64
}
