//! A file's element, and the list that says where its content is.

use std::ops::Range;

use bytes::Bytes;

use crate::merkle::MAX_LENGTH;
use crate::trees::witness::{TreeError, codec};

/// The size of a full block of content.
pub(crate) const FILE_BLOCK_SIZE: u64 = 64 << 10;
/// The most pieces in one list.
pub(crate) const MAX_LIST: usize = 256;
const MAX_LIST_DEPTH: u8 = 6;
/// All permission bits, with setuid, setgid and the sticky bit.
pub(crate) const MODE_BITS: u16 = 0o7777;

/// A file's metadata.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileEntry {
    /// The length in bytes.
    pub size: u64,
    /// Whether its owner may execute it.
    pub executable: bool,
    /// The modification time: whole seconds since the Unix epoch, and nanoseconds.
    pub modified: (i64, u32),
    /// The SHA-256 of the content.
    pub hash: [u8; 32],
    /// The first of the blocks of 64 KiB that hold the content. In a folder of format 2 this is 0
    /// if the content lies in several pieces. [`Folder::read`](crate::Folder::read) reads any file.
    pub first_block: u64,
}

/// A file of either format.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct StoredFile {
    pub entry: FileEntry,
    /// `None` in format 1.
    pub mode: Option<u16>,
    pub list: List,
}

/// The pieces of a file, or of a stretch of it, in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct List {
    /// At 0 the pieces are content. Above that, each names the block of a list that is one lower.
    pub depth: u8,
    pub pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    /// The bytes of the file that it stands for.
    pub length: u64,
    /// For content: a block's index times [`FILE_BLOCK_SIZE`], plus an offset in that block, or 0
    /// for a hole. It goes on in the next block only from a full one.
    pub at: u64,
}

impl StoredFile {
    /// A file of format 2.
    pub fn new(mode: u16, modified: (i64, u32), hash: [u8; 32], list: List) -> Self {
        let first_block = match (list.depth, &list.pieces[..]) {
            (0, [only]) if only.at.is_multiple_of(FILE_BLOCK_SIZE) => only.at / FILE_BLOCK_SIZE,
            _ => 0,
        };
        let executable = mode & 0o100 != 0;
        let entry = FileEntry { size: list.length(), executable, modified, hash, first_block };
        Self { entry, mode: Some(mode), list }
    }

    /// The same file as format 1 has it. Its content must lie in one piece.
    pub fn in_first_format(self) -> Self {
        Self { mode: None, ..self }
    }

    pub(super) fn check(&self) -> Result<(), TreeError> {
        if self.entry.first_block > MAX_LENGTH || self.entry.modified.1 >= 1_000_000_000 {
            return Err(TreeError::Malformed("a file's value"));
        }
        Ok(())
    }

    /// Without the element's tag.
    pub(super) fn encode(&self, output: &mut Vec<u8>) {
        let FileEntry { size, executable, modified, hash, first_block } = self.entry;
        let time = [modified.0 as u64, modified.1.into()];
        match self.mode {
            None => {
                output.push(executable.into());
                put_numbers(output, [size, time[0], time[1], first_block]);
                output.extend(hash);
            }
            Some(mode) => {
                put_numbers(output, [mode.into(), time[0], time[1]]);
                output.extend(hash);
                self.list.encode(output);
            }
        }
    }

    pub(super) fn decode_first_format(input: &mut Bytes) -> Result<Self, TreeError> {
        Ok(Self::from(FileEntry {
            executable: codec::flag(input)?,
            size: codec::number(input)?,
            modified: decode_time(input)?,
            first_block: codec::number(input)?,
            hash: codec::hash(input, 32)?,
        }))
    }

    pub(super) fn decode(input: &mut Bytes) -> Result<Self, TreeError> {
        let (mode, modified) = (decode_mode(input)?, decode_time(input)?);
        Ok(Self::new(mode, modified, codec::hash(input, 32)?, List::decode(input)?))
    }
}

/// A file of format 1.
impl From<FileEntry> for StoredFile {
    fn from(entry: FileEntry) -> Self {
        let at = entry.first_block.saturating_mul(FILE_BLOCK_SIZE);
        let pieces = (entry.size > 0).then_some(Piece { length: entry.size, at });
        Self { entry, mode: None, list: List { depth: 0, pieces: pieces.into_iter().collect() } }
    }
}

impl List {
    pub fn length(&self) -> u64 {
        self.pieces.iter().fold(0, |sum, piece| sum.saturating_add(piece.length))
    }

    pub fn encode(&self, output: &mut Vec<u8>) {
        output.push(self.depth);
        codec::put_number(output, self.pieces.len() as u64);
        self.pieces.iter().for_each(|piece| put_numbers(output, [piece.length, piece.at]));
    }

    /// The list in the `block` that a piece of a list of `depth` names.
    pub fn below(depth: u8, piece: &Piece, mut block: Bytes) -> Result<Self, TreeError> {
        let list = Self::decode(&mut block)?;
        if !block.is_empty() || list.depth + 1 != depth || list.length() != piece.length {
            return Err(TreeError::Malformed("a list that does not fit its place"));
        }
        Ok(list)
    }

    fn decode(input: &mut Bytes) -> Result<Self, TreeError> {
        let malformed = TreeError::Malformed("a list of a file's pieces");
        let (depth, count) = (codec::byte(input)?, codec::number(input)?);
        if depth > MAX_LIST_DEPTH || count > MAX_LIST as u64 {
            return Err(malformed);
        }
        let piece = |_| Ok(Piece { length: codec::number(input)?, at: codec::number(input)? });
        let list = Self { depth, pieces: (0..count).map(piece).collect::<Result<_, TreeError>>()? };
        let is_in_feed = |piece: &Piece| match depth {
            0 => piece.is_hole() || (piece.blocks().start > 0 && piece.blocks().end <= MAX_LENGTH),
            _ => (1..MAX_LENGTH).contains(&piece.at),
        };
        let is_valid = list.pieces.iter().all(|piece| piece.length > 0 && is_in_feed(piece))
            && i64::try_from(list.length()).is_ok();
        if is_valid { Ok(list) } else { Err(malformed) }
    }
}

impl Piece {
    pub fn is_hole(&self) -> bool {
        self.at == 0
    }

    /// The blocks that hold this piece of content.
    pub fn blocks(&self) -> Range<u64> {
        let end = if self.is_hole() { 0 } else { self.at.saturating_add(self.length) };
        self.at / FILE_BLOCK_SIZE..end.div_ceil(FILE_BLOCK_SIZE)
    }

    /// The `bytes` of this piece of content, counted from its start.
    pub fn slice(&self, bytes: Range<u64>) -> Self {
        let at = if self.is_hole() { 0 } else { self.at.saturating_add(bytes.start) };
        Self { length: bytes.end - bytes.start, at }
    }

    /// Each block of this piece of content, with the bytes of it that belong to the piece.
    pub fn by_block(self) -> impl Iterator<Item = (u64, Range<usize>)> {
        let end = self.at.saturating_add(self.length);
        self.blocks().map(move |block| {
            let start = block * FILE_BLOCK_SIZE;
            let within = self.at.saturating_sub(start)..FILE_BLOCK_SIZE.min(end - start);
            (block, within.start as usize..within.end as usize)
        })
    }
}

pub(crate) fn decode_mode(input: &mut Bytes) -> Result<u16, TreeError> {
    let mode = u16::try_from(codec::number(input)?).ok().filter(|mode| *mode <= MODE_BITS);
    mode.ok_or(TreeError::Malformed("a mode"))
}

fn decode_time(input: &mut Bytes) -> Result<(i64, u32), TreeError> {
    Ok((codec::number(input)? as i64, codec::number(input)?.try_into().unwrap_or(u32::MAX)))
}

fn put_numbers<const N: usize>(output: &mut Vec<u8>, numbers: [u64; N]) {
    numbers.into_iter().for_each(|number| codec::put_number(output, number));
}
