//! Finds the bytes of a new file that an older one has already.
//!
//! The two are compared side by side for as long as that works, which is enough for appends and
//! for edits in place. Only where they have shifted is the old one cut into content-defined
//! chunks, to look the new one's chunks up. A match is always compared and extended byte by byte,
//! so no hash is trusted.

use std::collections::HashMap;

use fastcdc::v2020::FastCDC;
use xxhash_rust::xxh3::xxh3_64;

use super::base::Base;
use super::writer::PieceWriter;
use crate::trees::directory::FILE_BLOCK_SIZE;
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// A shorter match at the same place may be chance, as between rows of one width.
const SURE_MATCH: usize = 1024;
/// How far beyond a difference the files are compared side by side.
const NEAR: usize = 16 << 10;
/// A shorter match would cost about as much as its bytes.
const LEAST_MATCH: usize = 64;
/// Gaps up to this size are searched for such short matches.
const SMALL_GAP: usize = 64 << 10;
/// The size of a chunk grows with the file, so that there are about this many.
const USUAL_CHUNKS: u64 = 1 << 18;
const MAX_CHUNKS: usize = 1 << 22;
const CHUNKING_BUFFER: usize = 2 << 20;

pub(super) struct Delta {
    pub base: Base,
    new_size: u64,
    /// What to add to an offset in the new file to get to the old one, going by the last match.
    shift: i64,
    /// The offset of each chunk of the old file, by its hash. Built when it is first needed.
    chunks: Option<HashMap<u64, u64>>,
}

/// After `skip` bytes of the new data, `length` bytes are those at `old`.
struct Match {
    skip: usize,
    old: u64,
    length: usize,
}

impl Delta {
    pub fn new(base: Base, new_size: u64) -> Self {
        Self { base, new_size, shift: 0, chunks: None }
    }

    /// Writes the next `data` of the new file.
    pub fn write(
        &mut self,
        blocks: &mut dyn BlockSource,
        writer: &mut PieceWriter,
        mut data: &[u8],
    ) -> Result<(), TreeError> {
        while !data.is_empty() {
            let offset = writer.length();
            let near = self.in_place(blocks, offset, data, NEAR, SURE_MATCH);
            let Some(found) = near.or_else(|| self.by_chunks(blocks, offset, data)) else {
                return self.write_gap(blocks, writer, data);
            };
            self.write_gap(blocks, writer, &data[..found.skip])?;
            self.shift = found.old as i64 - writer.length() as i64;
            data = self.write_match(blocks, writer, &found, data)?;
        }
        Ok(())
    }

    fn write_gap(
        &mut self,
        blocks: &mut dyn BlockSource,
        writer: &mut PieceWriter,
        mut gap: &[u8],
    ) -> Result<(), TreeError> {
        while gap.len() <= SMALL_GAP
            && let Some(found) = self.in_place(blocks, writer.length(), gap, SMALL_GAP, LEAST_MATCH)
        {
            writer.append(blocks, &gap[..found.skip])?;
            gap = self.write_match(blocks, writer, &found, gap)?;
        }
        writer.append(blocks, gap)
    }

    /// Returns what follows the match in `data`.
    fn write_match<'a>(
        &mut self,
        blocks: &mut dyn BlockSource,
        writer: &mut PieceWriter,
        found: &Match,
        data: &'a [u8],
    ) -> Result<&'a [u8], TreeError> {
        let (mut matched, rest) = data[found.skip..].split_at(found.length);
        let mut old = found.old;
        while !matched.is_empty()
            && let Some(span) = self.base.span(blocks, old)
        {
            let part;
            (part, matched) = matched.split_at(matched.len().min((span.end() - old) as usize));
            writer.refer(
                blocks,
                part,
                if span.at == 0 { 0 } else { span.at + (old - span.start) },
            )?;
            old += part.len() as u64;
        }
        // A block may have been lost since it was compared.
        writer.append(blocks, matched).map(|()| rest)
    }

    /// The first match of `least` bytes within `reach`, with the files lined up as they last were.
    fn in_place(
        &mut self,
        blocks: &mut dyn BlockSource,
        offset: u64,
        data: &[u8],
        reach: usize,
        least: usize,
    ) -> Option<Match> {
        let old = offset.checked_add_signed(self.shift)?;
        (0..data.len().min(reach)).step_by(least / 2).find_map(|skip| {
            let found = self.extend(blocks, data, skip, old + skip as u64)?;
            (found.length >= least || found.length == data.len()).then_some(found)
        })
    }

    fn by_chunks(
        &mut self,
        blocks: &mut dyn BlockSource,
        offset: u64,
        data: &[u8],
    ) -> Option<Match> {
        let size = self.base.size;
        let is_only_appended = self.chunks.is_none()
            && offset + SURE_MATCH as u64 >= size
            && self.new_size - offset < size / 8;
        if is_only_appended || (self.chunks.is_none() && data.len() < SURE_MATCH) {
            return None;
        }
        let chunks = self.chunks.take().unwrap_or_else(|| index_chunks(&mut self.base, blocks));
        let found = chunks_of(data, size).find_map(|(skip, chunk)| {
            let found = self.extend(blocks, data, skip, *chunks.get(&xxh3_64(chunk))?)?;
            (found.length >= LEAST_MATCH).then_some(found)
        });
        self.chunks = Some(chunks);
        found
    }

    /// The whole match that has the byte at `skip` in `data`, and at `old` in the old file.
    fn extend(
        &mut self,
        blocks: &mut dyn BlockSource,
        data: &[u8],
        skip: usize,
        old: u64,
    ) -> Option<Match> {
        let after = Some(self.base.common_prefix(blocks, old, &data[skip..])).filter(|n| *n > 0)?;
        let before = self.base.common_suffix(blocks, old, &data[..skip]);
        Some(Match { skip: skip - before, old: old - before as u64, length: before + after })
    }
}

fn index_chunks(base: &mut Base, blocks: &mut dyn BlockSource) -> HashMap<u64, u64> {
    let (mut chunks, mut buffer) = (HashMap::new(), Vec::new());
    let mut offset = 0;
    while offset < base.size && chunks.len() < MAX_CHUNKS {
        let start = offset;
        buffer.clear();
        // A hole or a lost block ends the buffer.
        while buffer.len() < CHUNKING_BUFFER {
            let Some(span) = base.span(blocks, offset) else {
                offset += FILE_BLOCK_SIZE;
                break;
            };
            let skipped = (std::mem::replace(&mut offset, span.end()) - span.start) as usize;
            if span.at == 0 {
                break;
            }
            buffer.extend_from_slice(&span.bytes[skipped..]);
        }
        for (skip, chunk) in chunks_of(&buffer, base.size) {
            chunks.entry(xxh3_64(chunk)).or_insert(start + skip as u64);
        }
    }
    chunks
}

/// Each chunk behind its offset in `data`, in the size that suits an old file of `old_size`.
fn chunks_of(data: &[u8], old_size: u64) -> impl Iterator<Item = (usize, &[u8])> {
    let usual = (old_size / USUAL_CHUNKS).clamp(256, 32 << 10).next_power_of_two() as usize;
    let chunks = FastCDC::new(data, usual / 4, usual, usual * 8);
    chunks.map(|chunk| (chunk.offset, &data[chunk.offset..chunk.offset + chunk.length]))
}
