//! The elements of a directory tree, and their bytes.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::merkle::MAX_LENGTH;
use crate::trees::witness::{Element, Pointer, TreeError, codec};

/// A file's content is cut into blocks of this size. The last may be shorter.
pub(crate) const FILE_BLOCK_SIZE: u64 = 64 << 10;
pub(super) const MAX_FLAT: u64 = 32;
pub(super) const MAX_NAME: usize = 255;
const MAX_TARGET: usize = 4095;
/// Far above any real directory, and far below an overflow.
const MAX_COUNT: u64 = 1 << 48;

const FILE: u8 = 0;
const SYMLINK: u8 = 1;
const FLAT: u8 = 2;
const INODE: u8 = 3;
const EXTENDER: u8 = 4;

/// What stands at a path of a folder.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Entry {
    /// A regular file.
    File(FileEntry),
    /// A symbolic link, with its target.
    Symlink(Vec<u8>),
    /// A directory.
    Directory,
}

/// A file's metadata, and where its content is in the feed.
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
    /// The first of the blocks of 64 KiB that hold the content.
    pub first_block: u64,
}

#[derive(Clone, Debug)]
pub(crate) enum DirElement {
    File(FileEntry),
    Symlink(Bytes),
    /// Entries in name order.
    Flat(Vec<(Bytes, Child)>),
    /// The entries whose next bit is 0, and those where it is 1: how many, and where.
    Inode([(u64, Pointer); 2]),
    /// All `length` entries go on with `segment`, and then part at `inode`.
    Extender {
        length: u64,
        segment: Vec<bool>,
        inode: Pointer,
    },
}

/// What a name in a directory leads to.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Child {
    pub kind: EntryKind,
    pub pointer: Pointer,
}

/// A name must mean one entry inside its directory on any system that we write it to.
pub(crate) fn check_name(name: &[u8]) -> Result<(), TreeError> {
    match name {
        _ if name.len() > MAX_NAME => Err(TreeError::Limit("255 bytes for a name")),
        b"" | b"." | b".." => Err(TreeError::Malformed("a name that is empty, `.` or `..`")),
        _ if name.contains(&b'/') || name.contains(&0) => {
            Err(TreeError::Malformed("a name with a slash or a NUL"))
        }
        _ => Ok(()),
    }
}

impl FileEntry {
    pub(crate) fn blocks(&self) -> Range<u64> {
        self.first_block..self.first_block + self.size.div_ceil(FILE_BLOCK_SIZE)
    }
}

impl PartialEq for Child {
    fn eq(&self, other: &Self) -> bool {
        (self.kind, self.pointer.hash) == (other.kind, other.pointer.hash)
    }
}

impl DirElement {
    /// What can be checked of an element without knowing where it stands.
    pub(super) fn check(&self) -> Result<(), TreeError> {
        let is_large = |count: u64| (MAX_FLAT + 1..=MAX_COUNT).contains(&count);
        match self {
            Self::File(file)
                if file.first_block > MAX_LENGTH || file.modified.1 >= 1_000_000_000 =>
            {
                Err(TreeError::Malformed("a file's value"))
            }
            Self::Symlink(target)
                if !(1..=MAX_TARGET).contains(&target.len()) || target.contains(&0) =>
            {
                Err(TreeError::Malformed("a symlink's target"))
            }
            Self::Flat(entries) if !entries.is_sorted_by(|(a, _), (b, _)| a < b) => {
                Err(TreeError::Order)
            }
            Self::Flat(entries) => entries.iter().try_for_each(|(name, _)| check_name(name)),
            Self::Inode([(left, _), (right, _)])
                if *left == 0 || *right == 0 || !is_large(left.saturating_add(*right)) =>
            {
                Err(TreeError::Length)
            }
            Self::Extender { length, .. } if !is_large(*length) => Err(TreeError::Extender),
            _ => Ok(()),
        }
    }
}

impl Element for DirElement {
    const HASH_LENGTH: usize = 32;

    fn empty() -> Self {
        Self::Flat(Vec::new())
    }

    fn encode(&self, opened: Option<&[bool]>, output: &mut Vec<u8>) {
        let put_pointer = |output: &mut Vec<u8>, rank: usize, pointer: &Pointer| {
            let is_opened = opened.map(|opened| opened[rank]);
            output.extend(is_opened.map(u8::from));
            output.extend(if is_opened == Some(true) { &[][..] } else { &pointer.hash });
        };
        match self {
            Self::File(file) => {
                output.extend([FILE, u8::from(file.executable)]);
                [file.size, file.modified.0 as u64, file.modified.1.into(), file.first_block]
                    .into_iter()
                    .for_each(|number| codec::put_number(output, number));
                output.extend(file.hash);
            }
            Self::Symlink(target) => {
                output.push(SYMLINK);
                codec::put_bytes(output, target);
            }
            Self::Flat(entries) => {
                output.extend([FLAT, entries.len() as u8]);
                for (rank, (name, child)) in entries.iter().enumerate() {
                    codec::put_bytes(output, name);
                    output.push(child.kind as u8);
                    put_pointer(output, rank, &child.pointer);
                }
            }
            Self::Inode(halves) => {
                output.push(INODE);
                for (rank, (count, pointer)) in halves.iter().enumerate() {
                    codec::put_number(output, *count);
                    put_pointer(output, rank, pointer);
                }
            }
            Self::Extender { length, segment, inode } => {
                output.push(EXTENDER);
                codec::put_number(output, *length);
                codec::put_bits(output, segment);
                put_pointer(output, 0, inode);
            }
        }
    }

    fn decode(input: &mut Bytes, mut opened: Option<&mut Vec<bool>>) -> Result<Self, TreeError> {
        let mut pointer = |input: &mut Bytes| {
            let is_opened = opened.is_some() && codec::flag(input)?;
            if let Some(opened) = &mut opened {
                opened.push(is_opened);
            }
            codec::hash(input, if is_opened { 0 } else { Self::HASH_LENGTH }).map(Pointer::from)
        };
        let element = match codec::byte(input)? {
            FILE => Self::File(FileEntry {
                executable: codec::flag(input)?,
                size: codec::number(input)?,
                modified: (
                    codec::number(input)? as i64,
                    codec::number(input)?.try_into().unwrap_or(u32::MAX),
                ),
                first_block: codec::number(input)?,
                hash: codec::hash(input, 32)?,
            }),
            SYMLINK => Self::Symlink(codec::bytes(input)?),
            FLAT => {
                let count = Some(codec::byte(input)?)
                    .filter(|&count| u64::from(count) <= MAX_FLAT)
                    .ok_or(TreeError::Length)?;
                let entry = |_| {
                    let name = codec::bytes(input)?;
                    let kind = EntryKind::ALL
                        .get(usize::from(codec::byte(input)?))
                        .ok_or(TreeError::Malformed("an entry's kind"))?;
                    Ok((name, Child { kind: *kind, pointer: pointer(input)? }))
                };
                Self::Flat((0..count).map(entry).collect::<Result<_, TreeError>>()?)
            }
            INODE => Self::Inode([
                (codec::number(input)?, pointer(input)?),
                (codec::number(input)?, pointer(input)?),
            ]),
            EXTENDER => Self::Extender {
                length: codec::number(input)?,
                segment: codec::bits(input, 8 * (MAX_NAME + 1))?.ok_or(TreeError::Extender)?,
                inode: pointer(input)?,
            },
            _ => return Err(TreeError::Malformed("an element's tag")),
        };
        element.check().map(|()| element)
    }

    fn pointers(&mut self) -> Vec<&mut Pointer> {
        match self {
            Self::File(_) | Self::Symlink(_) => Vec::new(),
            Self::Flat(entries) => {
                entries.iter_mut().map(|(_, child)| &mut child.pointer).collect()
            }
            Self::Inode(halves) => halves.iter_mut().map(|(_, pointer)| pointer).collect(),
            Self::Extender { inode, .. } => vec![inode],
        }
    }
}

/// The kind of an [`Entry`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EntryKind {
    /// A regular file.
    File = 0,
    /// A symbolic link.
    Symlink = 1,
    /// A directory.
    Directory = 2,
}

impl EntryKind {
    pub(super) const ALL: [Self; 3] = [Self::File, Self::Symlink, Self::Directory];
}

impl fmt::Display for EntryKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::File => "file",
            Self::Symlink => "symlink",
            Self::Directory => "directory",
        })
    }
}

impl Entry {
    /// Which of the three it is.
    pub fn kind(&self) -> EntryKind {
        match self {
            Self::File(_) => EntryKind::File,
            Self::Symlink(_) => EntryKind::Symlink,
            Self::Directory => EntryKind::Directory,
        }
    }
}
