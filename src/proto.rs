//! The messages generated from `proto/`.

#![allow(clippy::large_enum_variant, clippy::doc_lazy_continuation)]

include!(concat!(env!("OUT_DIR"), "/feedmesh.v1.rs"));

/// `message`, behind its length as a big-endian u32.
pub fn frame(message: &impl prost::Message) -> bytes::Bytes {
    let body = message.encode_to_vec();
    [&(body.len() as u32).to_be_bytes()[..], &body].concat().into()
}

/// Reads the four bytes that start a frame.
pub fn frame_length(prefix: &[u8]) -> usize {
    prefix.iter().fold(0, |length, &byte| length << 8 | usize::from(byte))
}

impl From<std::ops::Range<u64>> for Range {
    fn from(range: std::ops::Range<u64>) -> Self {
        Self { start: range.start, end: range.end }
    }
}

impl From<Range> for std::ops::Range<u64> {
    fn from(range: Range) -> Self {
        range.start..range.end
    }
}
