//! Reads and writes the tree of lists that a file with many pieces has.

use std::collections::HashMap;
use std::ops::Range;

use bytes::Bytes;
use xxhash_rust::xxh3::xxh3_64;

use crate::runs::Runs;
use crate::trees::directory::{List, MAX_LIST, Piece};
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// A small tree of lists can name the same large list over and over.
const MAX_PIECES: usize = 1 << 21;
/// Up to this many pieces stand in the file's own element, where one lookup brings them.
const MAX_INLINE: usize = 32;
const SHORTEST_LIST: usize = 16;
/// One piece in this many ends a list.
const LIST_ENDS: u64 = 48;

/// Where some bytes of a file are.
#[derive(Default)]
pub(in crate::trees::folder) struct Layout {
    /// The content's pieces in order, each behind its offset in the file.
    pub(super) pieces: Vec<(u64, Piece)>,
    /// The block of each list that led to them, by its bytes.
    pub(super) lists: HashMap<Bytes, u64>,
    list_blocks: Runs,
}

impl Layout {
    pub fn load(blocks: &mut dyn BlockSource, list: &List) -> Result<Self, TreeError> {
        Self::load_range(blocks, list, 0..u64::MAX)
    }

    /// Like [`Self::load`], if all the lists are here.
    pub fn load_held(blocks: &mut dyn BlockSource, list: &List) -> Option<Self> {
        let mut read = |wanted: &Runs| {
            let held =
                wanted.iter().flatten().map(|index| Some((index, blocks.held_block(index)?)));
            held.collect::<Option<_>>().ok_or(TreeError::Blinded)
        };
        Self::descend(list, 0..u64::MAX, &mut read).ok()
    }

    /// The pieces are cut to `bytes`. Lists outside of those are not read.
    pub fn load_range(
        blocks: &mut dyn BlockSource,
        list: &List,
        bytes: Range<u64>,
    ) -> Result<Self, TreeError> {
        let mut read = |wanted: &Runs| {
            blocks.prefetch(wanted.clone());
            wanted.iter().flatten().map(|index| Ok((index, blocks.block(index)?))).collect()
        };
        Self::descend(list, bytes, &mut read)
    }

    /// The blocks of the content and of the lists.
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> {
        self.pieces.iter().map(|(_, piece)| piece.blocks()).chain(self.list_blocks.iter())
    }

    /// The bytes that are not in holes.
    pub fn data_length(&self) -> u64 {
        let data = self.pieces.iter().filter(|(_, piece)| !piece.is_hole());
        data.map(|(_, piece)| piece.length).sum()
    }

    /// Goes down a level at a time, so that each costs one round trip.
    fn descend(list: &List, bytes: Range<u64>, read: ReadBlocks<'_>) -> Result<Self, TreeError> {
        let mut layout = Self::default();
        layout.pieces.extend(overlapping(list, 0, &bytes));
        for depth in (1..=list.depth).rev() {
            let parents = std::mem::take(&mut layout.pieces);
            for group in parents.chunks(MAX_LIST) {
                layout.open(group, depth, &bytes, read)?;
            }
        }
        for (start, piece) in &mut layout.pieces {
            let skipped = bytes.start.saturating_sub(*start);
            *piece = piece.slice(skipped..piece.length.min(bytes.end - *start));
            *start += skipped;
        }
        Ok(layout)
    }

    /// Adds the pieces of the lists that `parents` name, which are pieces of lists of `depth`.
    fn open(
        &mut self,
        parents: &[(u64, Piece)],
        depth: u8,
        bytes: &Range<u64>,
        read: ReadBlocks<'_>,
    ) -> Result<(), TreeError> {
        let wanted = parents.iter().map(|(_, parent)| parent.at..parent.at + 1).collect();
        let found = read(&wanted)?;
        for (start, parent) in parents {
            let encoded = &found[&parent.at];
            let list = List::below(depth, parent, encoded.clone())?;
            self.pieces.extend(overlapping(&list, *start, bytes));
            self.lists.insert(Bytes::copy_from_slice(encoded), parent.at);
        }
        self.list_blocks.insert_all(&wanted);
        if self.pieces.len() > MAX_PIECES {
            return Err(TreeError::Limit("2 million pieces in a file"));
        }
        Ok(())
    }
}

type ReadBlocks<'a> = &'a mut dyn FnMut(&Runs) -> Result<HashMap<u64, Bytes>, TreeError>;

/// The pieces of a list that starts at offset `start`, as far as they have some of `bytes`.
fn overlapping(
    list: &List,
    mut start: u64,
    bytes: &Range<u64>,
) -> impl Iterator<Item = (u64, Piece)> {
    list.pieces.iter().filter_map(move |piece| {
        let (own, end) = (start, start.saturating_add(piece.length));
        start = end;
        (own.max(bytes.start) < end.min(bytes.end)).then_some((own, *piece))
    })
}

/// Appends the lists that `pieces` need, except for those that are `stored`, and returns the top.
///
/// A list ends where its last piece says so. An edit therefore changes only the lists above it.
pub(super) fn save(
    blocks: &mut dyn BlockSource,
    pieces: Vec<Piece>,
    stored: &HashMap<Bytes, u64>,
) -> Result<List, TreeError> {
    let mut top = List { depth: 0, pieces };
    while top.pieces.len() > MAX_INLINE {
        let (mut rest, mut parents) = (&top.pieces[..], Vec::new());
        while !rest.is_empty() {
            let is_end = |piece: &Piece| {
                let end = piece.at.wrapping_add(piece.length);
                xxh3_64(&end.to_le_bytes()).is_multiple_of(LIST_ENDS)
            };
            let longest = rest.len().min(MAX_LIST);
            let count = (SHORTEST_LIST..longest).find(|&count| is_end(&rest[count - 1]));
            let own;
            (own, rest) = rest.split_at(count.unwrap_or(longest));

            let (list, mut encoded) = (List { depth: top.depth, pieces: own.into() }, Vec::new());
            list.encode(&mut encoded);
            let at =
                stored.get(&encoded[..]).map_or_else(|| blocks.push(&encoded), |at| Ok(*at))?;
            parents.push(Piece { length: list.length(), at });
        }
        top = List { depth: top.depth + 1, pieces: parents };
    }
    Ok(top)
}
