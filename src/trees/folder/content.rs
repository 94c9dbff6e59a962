//! A file's bytes in the feed.

use std::ops::Range;

use bytes::Bytes;
use sha2::{Digest, Sha256};

use crate::trees::directory::{FILE_BLOCK_SIZE, FileEntry};
use crate::trees::versions::BlockSource;
use crate::trees::witness::TreeError;

/// Hands `visit` the `bytes` of a file, which must lie within it. A whole file is checked against
/// its hash as well, after its last piece.
pub(crate) fn read_content<E: From<TreeError>>(
    blocks: &mut dyn BlockSource,
    file: &FileEntry,
    bytes: Range<u64>,
    mut visit: impl FnMut(Bytes) -> Result<(), E>,
) -> Result<(), E> {
    let mut hash = (bytes == (0..file.size)).then(Sha256::new);
    let end = if bytes.is_empty() { 0 } else { bytes.end.div_ceil(FILE_BLOCK_SIZE) };
    let indices = bytes.start / FILE_BLOCK_SIZE..end;
    if indices.end > indices.start + 1 {
        blocks.prefetch((file.first_block + indices.start..file.first_block + indices.end).into());
    }
    for index in indices {
        let block = blocks.block(file.first_block + index)?;
        let start = index * FILE_BLOCK_SIZE;
        if block.len() as u64 != FILE_BLOCK_SIZE.min(file.size - start) {
            return Err(TreeError::Malformed("a file whose blocks do not fit its size").into());
        }
        if let Some(hash) = &mut hash {
            hash.update(&block);
        }
        let end = block.len().min((bytes.end - start) as usize);
        visit(block.slice(bytes.start.saturating_sub(start) as usize..end))?;
    }
    if hash.is_none_or(|hash| hash.finalize()[..] == file.hash) {
        Ok(())
    } else {
        Err(TreeError::Malformed("a file whose blocks do not match its hash").into())
    }
}
