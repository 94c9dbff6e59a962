//! zstd for single messages. Nothing carries over from one to the next.

use bytes::Bytes;
use zstd::bulk::Compressor;
use zstd::zstd_safe::CParameter;

use crate::merkle::Malformed;

/// Less than this does not shrink by more than its wrapping takes.
pub(crate) const LEAST_COMPRESSED: usize = 512;
const SAMPLE: usize = 4 << 10;
const QUICK_LEVEL: i32 = 1;
const THOROUGH_LEVEL: i32 = 7;
/// That level's own table takes 5 MiB, which the allocator then keeps for each thread that has
/// compressed. A quarter of it makes a large answer about 1% longer.
const THOROUGH_HASH_LOG: u32 = 18;

/// How hard to try.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Effort {
    /// Gives up at once if a sample does not shrink.
    IfPromising,
    Quick,
    /// Several times slower, for a link that is slower still.
    Thorough,
}

/// The zstd form of `head` followed by `data`, if it is clearly smaller.
pub(super) fn compress(head: &[u8], data: &[u8], effort: Effort) -> Option<Bytes> {
    if head.len() + data.len() < LEAST_COMPRESSED {
        return None;
    }
    if effort == Effort::IfPromising && data.len() > 4 * SAMPLE {
        shrink(&data[data.len() / 2..][..SAMPLE], QUICK_LEVEL)?;
    }
    let level = if effort == Effort::Thorough { THOROUGH_LEVEL } else { QUICK_LEVEL };
    shrink(&[head, data].concat(), level)
}

/// Allocates `size` bytes, and fails unless `compressed` yields exactly that many.
pub(super) fn decompress(compressed: &[u8], size: usize) -> Result<Bytes, Malformed> {
    let mut bytes = Vec::with_capacity(size);
    let written = zstd::bulk::Decompressor::new()
        .and_then(|mut decompressor| decompressor.decompress_to_buffer(compressed, &mut bytes));
    match written {
        Ok(written) if written == size => Ok(bytes.into()),
        _ => Err(Malformed("compressed message")),
    }
}

fn shrink(bytes: &[u8], level: i32) -> Option<Bytes> {
    let mut compressor = Compressor::new(level).ok()?;
    if level == THOROUGH_LEVEL {
        compressor.set_parameter(CParameter::HashLog(THOROUGH_HASH_LOG)).ok()?;
    }
    let mut compressed = compressor.compress(bytes).ok()?;
    compressed.shrink_to_fit();
    (compressed.len() < bytes.len() - bytes.len() / 16).then(|| compressed.into())
}
