//! The file behind a ledger: frames with checksums, which are only ever appended.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::storage::sync_folder;
use crate::trees::folder::local::Stamp;

const HEADER: &[u8] = b"feedmesh checkout index 1\n";
/// A frame ends with the record that passes this size.
const FRAME: usize = 1 << 20;
const MAX_FRAME: usize = 2 * FRAME;

pub(super) struct Journal {
    pub path: PathBuf,
    /// Where the last whole frame ends, or 0 if there is no file to go on with.
    length: u64,
    /// The file as it was last read or written here.
    stamp: Option<Stamp>,
    unsaved: Vec<Vec<u8>>,
}

impl Journal {
    /// Hands `replay` each frame, until one is damaged or `replay` refuses it. Also returns
    /// whether the file was there and whole.
    pub fn open(path: PathBuf, mut replay: impl FnMut(Bytes) -> bool) -> io::Result<(Self, bool)> {
        let mut journal = Self { path, length: 0, stamp: None, unsaved: Vec::new() };
        let file = match File::open(&journal.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((journal, false)),
            file => file?,
        };
        journal.stamp = Stamp::of(&file)?;
        let input = &mut BufReader::new(file);
        if read_up_to(input, HEADER.len())? != HEADER {
            return Ok((journal, false));
        }
        journal.length = HEADER.len() as u64;
        while let Some(frame) = read_frame(input)? {
            let length = framed_length(&frame);
            if !replay(frame.into()) {
                break;
            }
            journal.length += length;
        }
        let is_whole = journal.stamp.is_some_and(|stamp| stamp.size == journal.length);
        Ok((journal, is_whole))
    }

    /// Whether another checkout has written to the file since, or someone has removed it.
    pub fn is_outdated(&self) -> bool {
        File::open(&self.path).and_then(Stamp::of).ok().flatten() != self.stamp
    }

    pub fn exists(&self) -> bool {
        self.length > 0
    }

    /// Where to encode the next record.
    pub fn next_record(&mut self) -> &mut Vec<u8> {
        if self.unsaved.last().is_none_or(|frame| frame.len() >= FRAME) {
            self.unsaved.push(Vec::new());
        }
        let last = self.unsaved.len() - 1;
        &mut self.unsaved[last]
    }

    /// Durably appends the records that are not saved yet.
    pub fn append(&mut self) -> io::Result<()> {
        if self.unsaved.is_empty() {
            return Ok(());
        }
        let file = File::options().write(true).open(&self.path)?;
        let mut end = self.length;
        let mut write = || {
            file.set_len(end)?;
            for frame in &self.unsaved {
                file.write_all_at(&framed(frame), end)?;
                end += framed_length(frame);
            }
            file.sync_data()
        };
        let written = write();
        self.stamp = Stamp::of(&file)?;
        written.map(|()| (self.length, self.unsaved) = (end, Vec::new()))
    }

    /// Durably replaces the file by one with just what `encode` makes of `records`.
    pub fn rewrite<T>(
        &mut self,
        records: impl Iterator<Item = T>,
        encode: impl Fn(T, &mut Vec<u8>),
    ) -> io::Result<()> {
        let (folder, staged) =
            (self.path.parent().unwrap_or(&self.path), self.path.with_extension("new"));
        let write = || {
            fs::create_dir_all(folder)?;
            let (file, mut frame) = (File::create(&staged)?, Vec::new());
            let mut output = BufWriter::new(&file);
            output.write_all(HEADER)?;
            let mut records = records.peekable();
            while let Some(record) = records.next() {
                encode(record, &mut frame);
                if frame.len() >= FRAME || records.peek().is_none() {
                    output.write_all(&framed(&std::mem::take(&mut frame)))?;
                }
            }
            output.flush()?;
            file.sync_data()?;
            fs::rename(&staged, &self.path)?;
            Stamp::of(&file)
        };
        self.stamp = write().inspect_err(|_| _ = fs::remove_file(&staged))?;
        (self.length, self.unsaved) = (self.stamp.map_or(0, |stamp| stamp.size), Vec::new());
        sync_folder(folder)
    }
}

fn framed(frame: &[u8]) -> Vec<u8> {
    [&(frame.len() as u32).to_le_bytes()[..], &xxh3_64(frame).to_le_bytes(), frame].concat()
}

fn framed_length(frame: &[u8]) -> u64 {
    4 + 8 + frame.len() as u64
}

fn read_frame(input: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let Ok(length) = read_up_to(input, 4)?.try_into().map(u32::from_le_bytes) else {
        return Ok(None);
    };
    let checksum = read_up_to(input, 8)?;
    let frame = read_up_to(input, MAX_FRAME.min(length as usize))?;
    Ok((checksum == xxh3_64(&frame).to_le_bytes()).then_some(frame))
}

fn read_up_to(input: &mut impl Read, length: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    input.take(length as u64).read_to_end(&mut bytes).map(|_| bytes)
}
