//! Stores a file's content, a window at a time.

use bytes::Bytes;

use super::base::Base;
use super::delta::Delta;
use super::hash::Hasher;
use super::layout;
use super::read::ZEROS;
use super::tidy::tidy;
use super::writer::PieceWriter;
use crate::trees::directory::{List, StoredFile};
use crate::trees::versions::{BlockSource, Format};
use crate::trees::witness::TreeError;

/// How much of a file is read at once.
pub(in crate::trees::folder) const WINDOW: u64 = 1 << 20;
/// Zeros are a hole if they fill pages of this size, as they must to be one on a disk.
const PAGE: usize = 4096;

/// Content that is in the feed.
#[derive(Clone)]
pub(in crate::trees::folder) struct Content {
    pub hash: [u8; 32],
    pub list: List,
}

pub(in crate::trees::folder) struct ContentWriter {
    format: Format,
    hasher: Hasher,
    pieces: PieceWriter,
    delta: Option<Delta>,
}

impl ContentWriter {
    /// For a file of `size` bytes, which probably has much in common with `base`.
    pub fn new(
        blocks: &mut dyn BlockSource,
        format: Format,
        size: u64,
        known_hash: Option<[u8; 32]>,
        base: Option<&StoredFile>,
    ) -> Self {
        let base =
            base.filter(|_| format != Format::First).and_then(|base| Base::open(blocks, base));
        let delta = base.map(|base| Delta::new(base, size));
        let hasher = known_hash.map_or_else(|| Hasher::for_size(size), Hasher::Known);
        Self { format, hasher, pieces: PieceWriter::default(), delta }
    }

    /// Each window but the last must be whole pages.
    pub fn write(&mut self, blocks: &mut dyn BlockSource, window: &Bytes) -> Result<(), TreeError> {
        self.hasher.update(window);
        let has_holes = self.format != Format::First;
        let is_hole = |page: &[u8]| has_holes && *page == ZEROS[..PAGE];
        let mut rest = &window[..];
        while let Some(first) = rest.chunks(PAGE).next() {
            let alike = rest.chunks(PAGE).take_while(|page| is_hole(page) == is_hole(first));
            let stretch;
            (stretch, rest) = rest.split_at(alike.map(<[u8]>::len).sum());
            match &mut self.delta {
                _ if is_hole(first) => self.pieces.refer(blocks, stretch, 0)?,
                Some(delta) => delta.write(blocks, &mut self.pieces, stretch)?,
                None => self.pieces.append(blocks, stretch)?,
            }
        }
        Ok(())
    }

    /// Also returns the number of bytes that the feed has gained.
    pub fn finish(mut self, blocks: &mut dyn BlockSource) -> Result<(Content, u64), TreeError> {
        if let Some(delta) = &mut self.delta {
            tidy(blocks, &mut self.pieces, &mut delta.base)?;
        }
        let stored_lists = self.delta.map(|delta| delta.base.layout.lists).unwrap_or_default();
        let appended = self.pieces.appended();
        let pieces = self.pieces.finish(blocks)?;
        let list = layout::save(blocks, pieces, &stored_lists)?;
        Ok((Content { hash: self.hasher.finish(), list }, appended))
    }
}
