//! Reads the lines of one file, and notices if it is cut short.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;

use super::place::{Place, Sample, Stat, nanoseconds, read_at};
use crate::merkle::{Blocks, MAX_BLOCK_SIZE};

/// No text begins with this many zero bytes, not even in UTF-32.
const HOLE: usize = 4;
const ZEROS_PER_READ: u64 = 1 << 20;

pub(super) struct OpenFile {
    pub file: File,
    pub place: Place,
    /// False once the file has been deleted.
    pub has_name: bool,
    /// No whole line is left of what was last measured.
    pub is_at_end: bool,
    /// When its size was last seen to change.
    changed: Instant,
}

/// What to do with a last line that lacks its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum LastLine {
    Wait,
    /// The writer has gone on to another file, so the line is given an end.
    End,
}

pub(super) enum Found {
    Lines(Blocks),
    Nothing,
    /// The file no longer has what was read from it.
    Truncated,
}

impl OpenFile {
    pub fn new(file: File, place: Place) -> Self {
        Self { file, place, has_name: true, is_at_end: false, changed: Instant::now() }
    }

    /// Looks at the file's size, up to which it is then read. Returns false if it was truncated,
    /// and then leaves the place as it was.
    pub fn measure(&mut self) -> io::Result<bool> {
        let metadata = self.file.metadata()?;
        let stat = Stat::of(&metadata);
        (self.has_name, self.is_at_end) = (metadata.nlink() > 0, false);
        if stat == self.place.stat {
            return Ok(true);
        }
        if !self.place.is_in(&self.file)? {
            return Ok(false);
        }
        (self.place.stat, self.changed) = (stat, Instant::now());
        Ok(true)
    }

    pub fn unread(&self) -> u64 {
        self.place.stat.size.saturating_sub(self.place.offset)
    }

    /// How long nothing has been written, by the file's time or by our own watch.
    pub fn quiet_for(&self) -> Duration {
        let age = nanoseconds(SystemTime::now()).saturating_sub(self.place.stat.modified);
        Duration::from_nanos(age).max(self.changed.elapsed())
    }

    /// The next lines, up to about `room` bytes of disk space.
    pub fn read(&mut self, room: u64, last_line: LastLine) -> io::Result<Found> {
        if self.unread() == 0 {
            return Ok(Found::Nothing);
        }
        if self.place.offset == 0 {
            self.skip_hole()?;
        }
        let (mut data, ended) = self.read_to_a_line_end(room)?;
        // This comes second, so it also shows a truncation during the read.
        let sample = Sample::at(&self.file, self.place.offset)?;
        let Some(mut sample) = sample.filter(|now| now.fingerprint() == self.place.fingerprint)
        else {
            return Ok(Found::Truncated);
        };
        let length = data.len();
        match (ended, last_line) {
            (1.., _) => data.truncate(ended),
            (0, LastLine::End) if length > 0 => data.push(b'\n'),
            (0, _) => return Ok(Found::Nothing),
        }
        let blocks = Blocks::take_lines(&mut Bytes::from(data), room);
        let taken = &blocks.data()[..length.min(blocks.data().len())];
        self.is_at_end = length as u64 == self.unread() && taken.len() >= ended;
        sample.advance(taken);
        self.place.offset += taken.len() as u64;
        self.place.fingerprint = sample.fingerprint();
        Ok(Found::Lines(blocks))
    }

    /// Also returns how much of it can be cut into lines.
    fn read_to_a_line_end(&self, room: u64) -> io::Result<(Vec<u8>, usize)> {
        let mut length = room.max(1);
        loop {
            let data = read_at(&self.file, self.place.offset, length.min(self.unread()))?;
            let ended = Blocks::ended_lines(&data);
            if ended > 0 || (data.len() as u64) < length {
                return Ok((data, ended));
            }
            length = (4 * length).min(MAX_BLOCK_SIZE as u64);
        }
    }

    /// A writer that does not append goes on at its old offset after a truncation. That leaves
    /// zeros where the old lines were.
    fn skip_hole(&mut self) -> io::Result<()> {
        if read_at(&self.file, 0, HOLE as u64)? != [0; HOLE] {
            return Ok(());
        }
        let mut offset = 0;
        loop {
            offset = first_data(&self.file, offset).min(self.place.stat.size);
            let length = ZEROS_PER_READ.min(self.place.stat.size - offset);
            let bytes = read_at(&self.file, offset, length)?;
            let zeros = bytes.iter().take_while(|&&byte| byte == 0).count() as u64;
            offset += zeros;
            if zeros < ZEROS_PER_READ {
                break;
            }
        }
        if let Some(sample) = Sample::at(&self.file, offset)? {
            (self.place.offset, self.place.fingerprint) = (offset, sample.fingerprint());
        }
        Ok(())
    }
}

#[cfg(target_os = "linux")]
fn first_data(file: &File, offset: u64) -> u64 {
    rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)).unwrap_or(offset)
}

#[cfg(not(target_os = "linux"))]
fn first_data(_file: &File, offset: u64) -> u64 {
    offset
}
