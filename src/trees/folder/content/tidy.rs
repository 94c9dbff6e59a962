//! Stores some old bytes of a file again, so that its blocks stay few and well used.
//!
//! Without this, each edit would leave a small block that every reader must ask for, and bytes
//! that pruning cannot free because their block is still in use.

use std::collections::{BTreeMap, HashSet};

use super::base::Base;
use super::writer::PieceWriter;
use crate::runs::Runs;
use crate::trees::directory::{FILE_BLOCK_SIZE, Piece};
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// How many of a block's bytes the file uses.
#[derive(Clone, Copy)]
struct Use {
    used: u64,
    length: u64,
}

pub(super) fn tidy(
    blocks: &mut dyn BlockSource,
    writer: &mut PieceWriter,
    base: &mut Base,
) -> Result<(), TreeError> {
    let mut uses = BTreeMap::new();
    for (index, within) in writer.pieces().iter().flat_map(|piece| piece.by_block()) {
        if let Some(&length) = base.block_lengths.get(&index) {
            let block = uses.entry(index).or_insert(Use { used: 0, length: length.into() });
            block.used = block.length.min(block.used + within.len() as u64);
        }
    }
    let mut leaving = wasteful(&uses, writer.appended());
    uses.retain(|index, _| !leaving.contains(index));
    leaving.extend(scattered(&uses, writer.length()));
    if leaving.is_empty() {
        return Ok(());
    }
    for piece in writer.restart() {
        if piece.is_hole() {
            writer.add(piece);
        }
        for (index, within) in piece.by_block() {
            match leaving.contains(&index).then(|| base.block(blocks, index)).flatten() {
                Some(block) => writer.append(blocks, &block[within])?,
                None => writer.add(Piece {
                    length: within.len() as u64,
                    at: index * FILE_BLOCK_SIZE + within.start as u64,
                }),
            }
        }
    }
    Ok(())
}

/// The emptiest blocks, once the unused bytes pass half of the used ones.
///
/// At least a third of such a block is unused, so edits are stored again twice over at most.
fn wasteful(uses: &BTreeMap<u64, Use>, appended: u64) -> HashSet<u64> {
    let used = appended + uses.values().map(|block| block.used).sum::<u64>();
    let mut unused: u64 = uses.values().map(|block| block.length - block.used).sum();
    if unused <= used / 2 {
        return HashSet::new();
    }
    let mut emptiest: Vec<_> = uses.iter().collect();
    emptiest.sort_by_key(|(_, block)| block.used * FILE_BLOCK_SIZE / block.length);
    let is_needed = |(_, block): &(&u64, &Use)| {
        let before = unused;
        unused -= block.length - block.used;
        before > used / 2
    };
    emptiest.into_iter().take_while(is_needed).map(|(index, _)| *index).collect()
}

/// The smaller ones of the runs that do not fill a block, once there are too many for the file.
///
/// They are joined into one, so each byte moves only a few times before it lies in a full block.
fn scattered(uses: &BTreeMap<u64, Use>, file_size: u64) -> Vec<u64> {
    let runs: Runs = uses.keys().map(|&index| index..index + 1).collect();
    let used = |run| uses.range(run).map(|(_, block)| block.used).sum::<u64>();
    let sized = runs.iter().map(|run| (used(run.clone()), run));
    let mut small: Vec<_> = sized.filter(|(used, _)| *used < FILE_BLOCK_SIZE / 2).collect();
    let limit = 4 + (file_size / FILE_BLOCK_SIZE).isqrt() as usize;
    if small.len() <= limit {
        return Vec::new();
    }
    small.sort_by_key(|(used, _)| *used);
    small.truncate(small.len() - limit / 2);
    small.into_iter().flat_map(|(_, run)| run).collect()
}
