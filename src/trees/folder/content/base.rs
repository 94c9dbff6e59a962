//! An older file that a new one may share bytes with, as far as the feed still holds it.

use std::collections::HashMap;

use bytes::Bytes;

use super::layout::Layout;
use super::read::ZEROS;
use crate::trees::directory::{FILE_BLOCK_SIZE, StoredFile};
use crate::trees::versions::BlockSource;

const CACHED_BLOCKS: usize = 256;

pub(super) struct Base {
    pub size: u64,
    pub layout: Layout,
    /// The length of each block that has been read.
    pub block_lengths: HashMap<u64, u32>,
    cache: HashMap<u64, Bytes>,
    last: Span,
}

/// Bytes of the file that lie in one block, or in a hole.
#[derive(Clone, Default)]
pub(super) struct Span {
    /// Their offset in the file.
    pub start: u64,
    pub bytes: Bytes,
    /// Their address in the feed, or 0 in a hole.
    pub at: u64,
}

impl Base {
    pub fn open(blocks: &mut dyn BlockSource, file: &StoredFile) -> Option<Self> {
        let layout = Layout::load_held(blocks, &file.list)?;
        let (block_lengths, cache, last) = Default::default();
        Some(Self { size: file.entry.size, layout, block_lengths, cache, last })
    }

    /// How many of the first bytes of `data` the file has at `offset`.
    pub fn common_prefix(
        &mut self,
        blocks: &mut dyn BlockSource,
        offset: u64,
        data: &[u8],
    ) -> usize {
        let mut matched = 0;
        while matched < data.len() {
            let Some(span) = self.span(blocks, offset + matched as u64) else { break };
            let old = &span.bytes[(offset + matched as u64 - span.start) as usize..];
            let common = common_prefix(old, &data[matched..]);
            matched += common;
            if common < old.len() {
                break;
            }
        }
        matched
    }

    /// How many of the last bytes of `data` the file has just before `offset`.
    pub fn common_suffix(
        &mut self,
        blocks: &mut dyn BlockSource,
        offset: u64,
        data: &[u8],
    ) -> usize {
        let mut matched = 0;
        while matched < data.len() && (matched as u64) < offset {
            let end = offset - matched as u64;
            let Some(span) = self.span(blocks, end - 1) else { break };
            let old = &span.bytes[..(end - span.start) as usize];
            let pairs = old.iter().rev().zip(data[..data.len() - matched].iter().rev());
            let common = pairs.take_while(|(old, new)| old == new).count();
            matched += common;
            if common < old.len() {
                break;
            }
        }
        matched
    }

    /// The span that has the byte at `offset`. There is none past the end, or in a lost block.
    pub fn span(&mut self, blocks: &mut dyn BlockSource, offset: u64) -> Option<&Span> {
        if !(self.last.start..self.last.end()).contains(&offset) {
            self.last = self.read_span(blocks, offset)?;
        }
        Some(&self.last)
    }

    pub fn block(&mut self, blocks: &mut dyn BlockSource, index: u64) -> Option<Bytes> {
        if let Some(block) = self.cache.get(&index) {
            return Some(block.clone());
        }
        let block = blocks.held_block(index)?;
        if self.cache.len() == CACHED_BLOCKS {
            self.cache.clear();
        }
        self.block_lengths.insert(index, block.len() as u32);
        // A copy, so that it does not keep alive the larger buffer that it was read in.
        Some(self.cache.entry(index).or_insert(Bytes::copy_from_slice(&block)).clone())
    }

    fn read_span(&mut self, blocks: &mut dyn BlockSource, offset: u64) -> Option<Span> {
        let pieces = &self.layout.pieces;
        let (start, piece) =
            *pieces[..pieces.partition_point(|(start, _)| *start <= offset)].last()?;
        let skipped = Some(offset - start).filter(|skipped| *skipped < piece.length)?;
        // From the start of the block, or of an equal part of a hole.
        let from = skipped.saturating_sub(piece.at.wrapping_add(skipped) % FILE_BLOCK_SIZE);
        let rest = piece.slice(from..piece.length);
        let bytes = match rest.by_block().next() {
            Some((index, within)) => {
                let block = self.block(blocks, index)?;
                block.slice_ref(block.get(within)?)
            }
            None => Bytes::from_static(&ZEROS[..rest.length.min(FILE_BLOCK_SIZE) as usize]),
        };
        Some(Span { start: start + from, bytes, at: rest.at })
    }
}

impl Span {
    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }
}

fn common_prefix(old: &[u8], new: &[u8]) -> usize {
    const STEP: usize = 256;
    let steps = old.chunks_exact(STEP).zip(new.chunks_exact(STEP));
    let whole = STEP * steps.take_while(|(old, new)| old == new).count();
    whole + old[whole..].iter().zip(&new[whole..]).take_while(|(old, new)| old == new).count()
}
