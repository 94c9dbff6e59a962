//! What is remembered of a file, and how it is known again.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::SystemTime;

use bytes::{Buf, BufMut};

use crate::keys::blake2b;

const VERSION: u8 = 1;
/// A fingerprint covers this many bytes at the start of a file, and as many before the offset.
pub(super) const FINGERPRINT_BYTES: u64 = 1024;

/// What the system says of a file. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Stat {
    /// 0 stands for no file. The device is left out, since its number can change at a boot.
    pub inode: u64,
    /// 0 if the file system does not tell.
    pub born: u64,
    pub modified: u64,
    pub size: u64,
}

/// A file, and how far it has been read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// As it was last seen.
    pub(super) stat: Stat,
    pub(super) offset: u64,
    pub(super) fingerprint: Fingerprint,
    /// While nothing is read of the live file, copies of it that begin after this time are unread.
    pub(super) since: u64,
}

/// Hashes of the first bytes of a file, and of the last that were read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fingerprint {
    first: u128,
    last: u128,
}

/// The bytes that a fingerprint is made of.
#[derive(Default)]
pub(super) struct Sample {
    first: Vec<u8>,
    last: Vec<u8>,
}

impl Stat {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            inode: metadata.ino(),
            born: metadata.created().map_or(0, nanoseconds),
            modified: metadata.modified().map_or(0, nanoseconds),
            size: metadata.len(),
        }
    }

    /// An inode is used again once its file is gone, and the time of birth tells the two apart.
    pub fn is_same_file(&self, other: &Self) -> bool {
        self.inode == other.inode && (self.born == other.born || self.born.min(other.born) == 0)
    }

    /// When the file took its place among the rotations, as well as that is known.
    pub fn began(&self) -> u64 {
        if self.born > 0 { self.born } else { self.modified }
    }
}

impl Place {
    pub(super) fn start_of(stat: Stat, since: u64) -> Self {
        Self { stat, offset: 0, fingerprint: Sample::default().fingerprint(), since }
    }

    /// Stands for no file. Those that are written after `time` come after it.
    pub(super) fn moment(time: u64) -> Self {
        Self::start_of(Stat { born: time, modified: time, ..Stat::default() }, time)
    }

    pub(super) fn has_file(&self) -> bool {
        self.stat.inode != 0
    }

    /// Whether `file` has the bytes that were read, as far as the fingerprint tells.
    pub(super) fn is_in(&self, file: &File) -> io::Result<bool> {
        Ok(Sample::at(file, self.offset)?
            .is_some_and(|found| found.fingerprint() == self.fingerprint))
    }

    /// Whether `file` begins like the one that was read.
    pub(super) fn begins_like(&self, file: &File) -> io::Result<bool> {
        let sample = Sample::at(file, self.offset.min(FINGERPRINT_BYTES))?;
        Ok(sample.is_some_and(|found| found.fingerprint().first == self.fingerprint.first))
    }

    /// Whether the bytes alone say which file this is. A few may be a banner that each file has.
    pub(super) fn is_distinctive(&self) -> bool {
        self.offset >= FINGERPRINT_BYTES
    }

    pub fn encode_all(places: &[Self]) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        for Self { stat, offset, fingerprint, since } in places {
            for number in [stat.inode, stat.born, stat.modified, stat.size, *offset, *since] {
                bytes.put_u64(number);
            }
            bytes.put_u128(fingerprint.first);
            bytes.put_u128(fingerprint.last);
        }
        bytes
    }

    pub fn decode_all(bytes: &[u8]) -> Option<Vec<Self>> {
        let (records, []) = bytes.strip_prefix(&[VERSION])?.as_chunks::<80>() else { return None };
        let decode = |record: &[u8; 80]| {
            let mut rest = &record[..];
            let [inode, born, modified, size, offset, since] =
                std::array::from_fn(|_| rest.get_u64());
            let fingerprint = Fingerprint { first: rest.get_u128(), last: rest.get_u128() };
            let stat = Stat { inode, born, modified, size };
            (offset <= i64::MAX as u64).then_some(Self { stat, offset, fingerprint, since })
        };
        records.iter().map(decode).collect()
    }
}

impl Sample {
    /// `None` if the file ends before `offset`.
    pub fn at(file: &File, offset: u64) -> io::Result<Option<Self>> {
        let length = offset.min(FINGERPRINT_BYTES);
        let (first, last) = (read_at(file, 0, length)?, read_at(file, offset - length, length)?);
        Ok((first.len().min(last.len()) as u64 == length).then_some(Self { first, last }))
    }

    /// Moves the offset over `bytes`.
    pub fn advance(&mut self, bytes: &[u8]) {
        let limit = FINGERPRINT_BYTES as usize;
        self.first.extend(bytes.iter().take(limit - self.first.len()));
        self.last.extend(&bytes[bytes.len().saturating_sub(limit)..]);
        self.last.drain(..self.last.len().saturating_sub(limit));
    }

    pub fn fingerprint(&self) -> Fingerprint {
        let hash = |bytes: &[u8]| (&blake2b(&[], &[bytes])[..]).get_u128();
        Fingerprint { first: hash(&self.first), last: hash(&self.last) }
    }
}

/// Whether the first `size` bytes of `copy` are those of `original`, as far as a fingerprint tells.
pub(super) fn repeats(copy: &File, size: u64, original: &File) -> io::Result<bool> {
    let [copy, original] = [Sample::at(copy, size)?, Sample::at(original, size)?];
    Ok(copy.zip(original).is_some_and(|(a, b)| (a.first, a.last) == (b.first, b.last)))
}

/// Up to `length` bytes: fewer only at the end of the file.
pub(super) fn read_at(file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let (mut bytes, mut filled) = (vec![0; length as usize], 0);
    while filled < bytes.len() {
        match file.read_at(&mut bytes[filled..], offset + filled as u64) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    bytes.truncate(filled);
    Ok(bytes)
}

pub(super) fn nanoseconds(time: SystemTime) -> u64 {
    let elapsed = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    elapsed.as_nanos().try_into().unwrap_or(u64::MAX)
}
