//! The bitfield file: a bit for each block and each tree node that is held.
//!
//! A page also has room for Hypercore's search index. Zeros there mean "not all held", which
//! only makes Hypercore look at the bits, so we leave the index zero.

use std::collections::BTreeSet;
use std::ops::Range;

use super::header::{self, Header};
use super::{File, Name, StorageError};
use crate::merkle::MAX_LENGTH;
use crate::runs::Runs;

const PAGE: usize = 3584;
/// What older Hypercore versions wrote: the same bits, with a smaller index.
const OLD_PAGE: usize = 3328;

const BLOCK_BITS: Section = Section(0..1024);
const NODE_BITS: Section = Section(1024..3072);

/// The blocks and tree nodes that are held.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Bits {
    pub blocks: Runs,
    pub nodes: Runs,
}

/// The bytes of a page that hold one kind of bit.
struct Section(Range<usize>);

pub(crate) fn header() -> Vec<u8> {
    Header::new(PAGE, "").encode(Name::Bitfield)
}

/// Returns the bits, and whether the file ends at the end of a page.
pub(crate) fn read(file: &File) -> Result<(Bits, bool), StorageError> {
    let size = page_size(file)?;
    let end = file.len()?;
    let mut bits = Bits::default();
    let mut page = 0;
    loop {
        let offset = file.skip_holes(page_offset(page, size));
        page = offset.saturating_sub(header::LENGTH) / size as u64;
        if offset >= end || page >= MAX_LENGTH / BLOCK_BITS.bits() {
            return Ok((bits, (end - header::LENGTH).is_multiple_of(size as u64)));
        }
        let bytes = file.read_padded(page_offset(page, size), size)?;
        BLOCK_BITS.collect(page, &bytes, &mut bits.blocks);
        NODE_BITS.collect(page, &bytes, &mut bits.nodes);
        page += 1;
    }
}

/// Sets the bits of `gained` and clears those of `lost`. Safe to repeat.
pub(crate) fn update(file: &File, gained: &Bits, lost: &Bits) -> Result<(), StorageError> {
    let size = page_size(file)?;
    let edits = [
        (BLOCK_BITS, &lost.blocks, false),
        (NODE_BITS, &lost.nodes, false),
        (BLOCK_BITS, &gained.blocks, true),
        (NODE_BITS, &gained.nodes, true),
    ];
    let pages: BTreeSet<u64> =
        edits.iter().flat_map(|(section, runs, _)| section.pages(runs)).collect();
    for page in pages {
        let mut bytes = file.read_padded(page_offset(page, size), size)?;
        for (section, runs, value) in &edits {
            section.assign(page, &mut bytes, runs, *value);
        }
        file.write(page_offset(page, size), &bytes)?;
    }
    Ok(())
}

/// Frees the pages that have bits only for the `unheld` nodes and for their blocks.
pub(crate) fn free(file: &File, unheld: &Runs) -> Result<(), StorageError> {
    let size = page_size(file)?;
    unheld.iter().try_for_each(|nodes| {
        let pages = nodes.start.div_ceil(NODE_BITS.bits())..nodes.end / NODE_BITS.bits();
        file.punch(page_offset(pages.start, size)..page_offset(pages.end, size))
    })
}

impl Bits {
    pub fn insert_all(&mut self, other: &Self) {
        self.blocks.insert_all(&other.blocks);
        self.nodes.insert_all(&other.nodes);
    }

    pub fn remove_all(&mut self, other: &Self) {
        self.blocks.remove_all(&other.blocks);
        self.nodes.remove_all(&other.nodes);
    }
}

fn page_size(file: &File) -> Result<usize, StorageError> {
    match Header::read(file, Name::Bitfield)?.entry_size.into() {
        size @ (PAGE | OLD_PAGE) => Ok(size),
        _ => Err(Name::Bitfield.damaged("has an unknown page size")),
    }
}

fn page_offset(page: u64, size: usize) -> u64 {
    header::LENGTH + page * size as u64
}

impl Section {
    fn bits(&self) -> u64 {
        self.0.len() as u64 * 8
    }

    fn pages<'a>(&'a self, runs: &'a Runs) -> impl Iterator<Item = u64> + 'a {
        runs.iter().flat_map(|run| run.start / self.bits()..run.end.div_ceil(self.bits()))
    }

    fn collect(&self, page: u64, bytes: &[u8], runs: &mut Runs) {
        let mut at = page * self.bits();
        // Long stretches of 0x00 and 0xff are the common case, and are taken whole.
        for stretch in bytes[self.0.clone()].chunk_by(|a, b| a == b && matches!(a, 0 | 0xff)) {
            let end = at + stretch.len() as u64 * 8;
            match stretch[0] {
                0 => {}
                0xff => runs.insert(at..end),
                byte => (at..end)
                    .filter(|bit| byte & mask(*bit) != 0)
                    .for_each(|bit| runs.insert(bit..bit + 1)),
            }
            at = end;
        }
    }

    fn assign(&self, page: u64, bytes: &mut [u8], runs: &Runs, value: bool) {
        let first = page * self.bits();
        for bit in runs.within(first..first + self.bits()).flatten() {
            let byte = &mut bytes[self.0.start + (bit - first) as usize / 8];
            *byte = if value { *byte | mask(bit) } else { *byte & !mask(bit) };
        }
    }
}

fn mask(bit: u64) -> u8 {
    0x80 >> (bit % 8)
}
