//! Collects the pieces of a file, and appends its new bytes to the feed.

use crate::trees::directory::{FILE_BLOCK_SIZE, Piece};
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

const BLOCK: usize = FILE_BLOCK_SIZE as usize;
/// Beyond this, the rest of a file is stored as it is. Readers take twice as many.
const MAX_PIECES: usize = 1 << 20;
/// A file may have a piece for this many of its bytes. Where it has more, short ones are stored.
const BYTES_PER_PIECE: u64 = 512;
const FREE_PIECES: u64 = 64;
const SHORT_PIECE: u64 = 4 * BYTES_PER_PIECE;

#[derive(Default)]
pub(super) struct PieceWriter {
    pieces: Vec<Piece>,
    /// The bytes of the file so far.
    length: u64,
    /// The block that is being filled. It will be the next one of the feed.
    block: Vec<u8>,
    appended: u64,
}

impl PieceWriter {
    pub fn length(&self) -> u64 {
        self.length
    }

    /// The bytes that the feed has gained.
    pub fn appended(&self) -> u64 {
        self.appended
    }

    /// Goes on with bytes that the feed does not have.
    pub fn append(
        &mut self,
        blocks: &mut dyn BlockSource,
        mut bytes: &[u8],
    ) -> Result<(), TreeError> {
        let at = blocks.length() * FILE_BLOCK_SIZE + self.block.len() as u64;
        self.add(Piece { length: bytes.len() as u64, at });
        self.appended += bytes.len() as u64;
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(BLOCK - self.block.len()));
            if part.len() == BLOCK {
                blocks.push(part)?;
                continue;
            }
            self.block.extend_from_slice(part);
            if self.block.len() == BLOCK {
                self.flush(blocks)?;
            }
        }
        Ok(())
    }

    /// Goes on with `bytes`, which the feed has `at` that address, or which are a hole.
    pub fn refer(
        &mut self,
        blocks: &mut dyn BlockSource,
        bytes: &[u8],
        at: u64,
    ) -> Result<(), TreeError> {
        let piece = Piece { length: bytes.len() as u64, at };
        let is_crowded = self.pieces.len() as u64 > FREE_PIECES + self.length / BYTES_PER_PIECE;
        let is_worth_a_piece =
            self.pieces.len() < MAX_PIECES && (piece.length >= SHORT_PIECE || !is_crowded);
        if is_worth_a_piece || self.continues(piece) {
            self.add(piece);
            return Ok(());
        }
        self.append(blocks, bytes)
    }

    /// Goes on with a piece as it is.
    pub fn add(&mut self, piece: Piece) {
        self.length += piece.length;
        let continues = self.continues(piece);
        match self.pieces.last_mut() {
            Some(last) if continues => last.length += piece.length,
            _ => self.pieces.extend((piece.length > 0).then_some(piece)),
        }
    }

    pub fn pieces(&self) -> &[Piece] {
        &self.pieces
    }

    /// Begins the file again. The bytes that were appended stay where its old pieces say.
    pub fn restart(&mut self) -> Vec<Piece> {
        self.length = 0;
        std::mem::take(&mut self.pieces)
    }

    pub fn finish(mut self, blocks: &mut dyn BlockSource) -> Result<Vec<Piece>, TreeError> {
        self.flush(blocks).map(|()| self.pieces)
    }

    fn continues(&self, next: Piece) -> bool {
        let end = |last: &Piece| if last.is_hole() { 0 } else { last.at + last.length };
        self.pieces.last().is_some_and(|last| end(last) == next.at)
    }

    fn flush(&mut self, blocks: &mut dyn BlockSource) -> Result<(), TreeError> {
        if !self.block.is_empty() {
            blocks.push(&self.block)?;
            self.block.clear();
        }
        Ok(())
    }
}
