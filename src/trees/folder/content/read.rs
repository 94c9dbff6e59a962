//! Reads a file's content from the feed.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;

use super::hash::Hasher;
use super::layout::Layout;
use crate::runs::Runs;
use crate::trees::directory::{FileEntry, StoredFile};
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

const CACHE_BYTES: usize = 8 << 20;
const MAX_HASHED_HOLES: u64 = 64 << 20;

pub(super) static ZEROS: [u8; 256 << 10] = [0; 256 << 10];

/// Some bytes of a file.
pub(in crate::trees::folder) struct Stretch {
    pub bytes: Bytes,
    /// Whether they are the zeros of a hole.
    pub is_hole: bool,
}

/// Blocks that hold several pieces of a file, and would otherwise be read and verified for each.
#[derive(Default)]
struct SharedBlocks {
    blocks: HashMap<u64, Bytes>,
    bytes: usize,
}

/// Hands `visit` the `bytes` of a file, which must lie within it. A whole file is checked against
/// its hash as well, after its last piece.
pub(crate) fn read_content<E: From<TreeError>>(
    blocks: &mut dyn BlockSource,
    file: &StoredFile,
    bytes: Range<u64>,
    mut visit: impl FnMut(Bytes) -> Result<(), E>,
) -> Result<(), E> {
    let is_whole = bytes == (0..file.entry.size);
    let layout = Layout::load_range(blocks, &file.list, bytes)?;
    read(blocks, layout, is_whole.then_some(&file.entry), |stretch| visit(stretch.bytes))
}

/// Like [`read_content`] for a whole file, and tells where the holes are.
///
/// The feed proves each block, so the hash can only show a mistake of the writer's. That is not
/// worth hashing large holes for.
pub(in crate::trees::folder) fn read_stretches<E: From<TreeError>>(
    blocks: &mut dyn BlockSource,
    file: &StoredFile,
    visit: impl FnMut(Stretch) -> Result<(), E>,
) -> Result<(), E> {
    let layout = Layout::load(blocks, &file.list)?;
    let has_large_holes = file.entry.size.saturating_sub(layout.data_length()) > MAX_HASHED_HOLES;
    read(blocks, layout, (!has_large_holes).then_some(&file.entry), visit)
}

fn read<E: From<TreeError>>(
    blocks: &mut dyn BlockSource,
    layout: Layout,
    checked: Option<&FileEntry>,
    mut visit: impl FnMut(Stretch) -> Result<(), E>,
) -> Result<(), E> {
    let mut hasher = checked.map(|file| Hasher::for_size(file.size));
    let mut visit = |bytes: Bytes, is_hole| {
        hasher.iter_mut().for_each(|hasher| hasher.update(&bytes));
        visit(Stretch { bytes, is_hole })
    };
    if layout.blocks().flatten().nth(1).is_some() {
        blocks.prefetch(layout.blocks().collect());
    }
    let mut shared = (layout.pieces.len() > 1).then(SharedBlocks::default);
    for (_, piece) in layout.pieces {
        let mut zeros = if piece.is_hole() { piece.length } else { 0 };
        while zeros > 0 {
            let length = zeros.min(ZEROS.len() as u64);
            visit(Bytes::from_static(&ZEROS[..length as usize]), true)?;
            zeros -= length;
        }
        for (index, within) in piece.by_block() {
            let block = match &mut shared {
                Some(shared) => shared.get(blocks, index, within.len())?,
                None => blocks.block(index)?,
            };
            if within.end > block.len() {
                return Err(TreeError::Malformed("a file whose blocks do not fit its size").into());
            }
            visit(block.slice(within), false)?;
        }
    }
    if hasher.map(Hasher::finish) == checked.map(|file| file.hash) {
        Ok(())
    } else {
        Err(TreeError::Malformed("a file whose blocks do not match its hash").into())
    }
}

/// Whether every block of `layout` is here, and matches its signed hash.
pub(in crate::trees::folder) fn is_sound(blocks: &mut dyn BlockSource, layout: &Layout) -> bool {
    let needed: Runs = layout.blocks().collect();
    needed.iter().flatten().all(|index| blocks.held_block(index).is_some())
}

impl SharedBlocks {
    /// Keeps the block unless the caller has a use for all its bytes.
    fn get(
        &mut self,
        blocks: &mut dyn BlockSource,
        index: u64,
        used: usize,
    ) -> Result<Bytes, TreeError> {
        if let Some(block) = self.blocks.get(&index) {
            return Ok(block.clone());
        }
        let block = blocks.block(index)?;
        // Most of a block goes to one or two neighbouring pieces, for which the source has it at hand.
        if used < block.len() / 8 {
            if self.bytes > CACHE_BYTES {
                *self = Self::default();
            }
            self.bytes += block.len();
            // A copy, so that it does not keep alive the larger buffer that it was read in.
            self.blocks.insert(index, Bytes::copy_from_slice(&block));
        }
        Ok(block)
    }
}
