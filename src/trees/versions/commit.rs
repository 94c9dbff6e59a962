//! Commit blocks, and the way from the newest to any other.

use std::time::{Duration, SystemTime};

use super::{BlockSource, FeedKind};
use crate::trees::directory::DirElement;
use crate::trees::radix::RadixNode;
use crate::trees::witness::{Element, Location, Pointer, TreeError, codec};

/// The last millisecond of the year 9999.
const MAX_TIME: u64 = 253_402_300_799_999;

/// A version of a map or a folder.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Commit {
    /// Commits are counted from 1. Version 0 is the empty tree.
    pub version: u64,
    /// The hash of the tree: 20 bytes for a map, 32 for a folder.
    #[serde(with = "hex")]
    pub root: Vec<u8>,
    /// When the commit began, by the writer's clock, in milliseconds since the Unix epoch.
    pub time_ms: u64,
}

/// A commit block.
#[derive(Clone, Debug)]
pub(crate) struct Version {
    pub kind: FeedKind,
    pub number: u64,
    pub root: Pointer,
    pub time_ms: u64,
    block: u64,
    /// For each `k`, the block of the last earlier version that is a multiple of `2^k`, until
    /// that version is 0.
    back: Vec<u64>,
}

impl Version {
    /// Version `number`, or the newest, of a feed that must be of `kind`.
    pub fn find(
        blocks: &mut dyn BlockSource,
        kind: FeedKind,
        number: Option<u64>,
    ) -> Result<Self, TreeError> {
        let found =
            if blocks.length() == 0 { FeedKind::Log } else { FeedKind::of(&blocks.block(0)?) };
        if found != kind {
            return Err(TreeError::Kind(found.to_string(), kind.to_string()));
        }
        let newest = Self::newest(blocks, kind)?;
        let number = number.unwrap_or(newest.number);
        newest.seek(blocks, number)
    }

    /// The version whose commit block ends the feed.
    ///
    /// Start nowhere else: any other block may be a user's data that looks like a commit.
    fn newest(blocks: &mut dyn BlockSource, kind: FeedKind) -> Result<Self, TreeError> {
        let last = blocks.length().checked_sub(1).ok_or(TreeError::Malformed("an empty feed"))?;
        Self::read(blocks, kind, last)
    }

    /// This or an earlier version, in logarithmic steps.
    pub fn seek(mut self, blocks: &mut dyn BlockSource, number: u64) -> Result<Self, TreeError> {
        if number > self.number {
            return Err(TreeError::NoSuchVersion { asked: number, newest: self.number });
        }
        while self.number > number {
            let earlier =
                (0..).zip(&self.back).map(|(k, &block)| ((self.number - 1) >> k << k, block));
            let (expected, block) = earlier
                .chain([(0, 0)])
                .take_while(|&(found, _)| found >= number)
                .last()
                .unwrap_or_default();
            self = Self::read(blocks, self.kind, block)?;
            if self.number != expected {
                return Err(TreeError::Malformed("a commit that points to the wrong version"));
            }
        }
        Ok(self)
    }

    /// Appends the commit block of the next version.
    pub fn push_next(
        &self,
        blocks: &mut dyn BlockSource,
        root: Pointer,
        began: SystemTime,
    ) -> Result<Self, TreeError> {
        let pointer = |k: u32| {
            if self.number.trailing_zeros() >= k { self.block } else { self.back[k as usize] }
        };
        let back: Vec<_> = (0..back_count(self.number + 1)).map(pointer).collect();
        let since_epoch = began.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO);
        let number = self.number + 1;
        let time_ms = (since_epoch.as_millis() as u64).min(MAX_TIME);

        let mut bytes = root.hash[..hash_length(self.kind)].to_vec();
        let numbers = [number, time_ms, root.at.block, root.at.offset.into()]
            .into_iter()
            .chain(back.iter().copied());
        numbers.for_each(|number| codec::put_number(&mut bytes, number));
        Ok(Self { kind: self.kind, number, root, time_ms, block: blocks.push(&bytes)?, back })
    }

    pub fn commit(&self) -> Commit {
        Commit {
            version: self.number,
            root: self.root.hash[..hash_length(self.kind)].into(),
            time_ms: self.time_ms,
        }
    }

    fn read(blocks: &mut dyn BlockSource, kind: FeedKind, block: u64) -> Result<Self, TreeError> {
        if block == 0 {
            let empty = if kind == FeedKind::Kv {
                RadixNode::empty().hash()
            } else {
                DirElement::empty().hash()
            };
            return Ok(Self {
                kind,
                number: 0,
                root: empty.into(),
                time_ms: 0,
                block,
                back: Vec::new(),
            });
        }
        let input = &mut blocks.block(block)?;
        let hash = codec::hash(input, hash_length(kind))?;
        let (number, time_ms) = (codec::number(input)?, codec::number(input)?);
        let at = Location {
            block: codec::number(input)?,
            offset: codec::number(input)?.try_into().unwrap_or(u32::MAX),
        };
        let back = (0..back_count(number.max(1)))
            .map(|_| codec::number(input))
            .collect::<Result<Vec<_>, _>>()?;
        let is_well_formed = (1..=block).contains(&number)
            && time_ms <= MAX_TIME
            && input.is_empty()
            && back.iter().all(|&earlier| earlier < block);
        if !is_well_formed {
            return Err(TreeError::Malformed("a commit block"));
        }
        Ok(Self { kind, number, root: Pointer { hash, at }, time_ms, block, back })
    }
}

/// One for each `k` at which the last multiple of `2^k` below `number` is not 0.
fn back_count(number: u64) -> u32 {
    u64::BITS - (number - 1).leading_zeros()
}

fn hash_length(kind: FeedKind) -> usize {
    if kind == FeedKind::Kv { RadixNode::HASH_LENGTH } else { DirElement::HASH_LENGTH }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;

    struct Counting(Vec<Bytes>, usize);

    impl BlockSource for Counting {
        fn block(&mut self, index: u64) -> Result<Bytes, TreeError> {
            self.1 += 1;
            Ok(self.0[index as usize].clone())
        }

        fn length(&self) -> u64 {
            self.0.len() as u64
        }

        fn push(&mut self, block: &[u8]) -> Result<u64, TreeError> {
            self.0.push(Bytes::copy_from_slice(block));
            Ok(self.0.len() as u64 - 1)
        }
    }

    #[test]
    fn any_version_is_reached_in_logarithmic_steps() {
        let blocks = &mut Counting(vec![Bytes::new()], 0);
        let mut newest = Version::newest(blocks, FeedKind::Folder).unwrap();
        for number in 1..=1000u64 {
            blocks.push(b"content").unwrap();
            newest = newest
                .push_next(blocks, Pointer::from([number as u8; 32]), SystemTime::now())
                .unwrap();
        }
        for number in 1..=1000 {
            blocks.1 = 0;
            let found =
                Version::newest(blocks, FeedKind::Folder).unwrap().seek(blocks, number).unwrap();
            assert_eq!((found.number, found.root.hash[0]), (number, number as u8));
            assert!(blocks.1 <= 11);
        }
        assert_eq!(newest.seek(blocks, 0).unwrap().root.hash, DirElement::empty().hash());
    }
}
