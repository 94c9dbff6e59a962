//! Frames on the control socket: a tag byte, a big-endian u32 length, and the body.

use std::io;

use serde::Serialize;

pub const HEADER: usize = 5;
/// A list of a hundred thousand feeds fits.
const MAX_BODY: usize = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tag {
    Json = 0,
    Data = 1,
}

pub fn header(tag: Tag, length: usize) -> [u8; HEADER] {
    let [a, b, c, d] = (length as u32).to_be_bytes();
    [tag as u8, a, b, c, d]
}

pub fn parse_header([tag, length @ ..]: [u8; HEADER]) -> io::Result<(Tag, usize)> {
    match (tag, u32::from_be_bytes(length) as usize) {
        (0, length @ ..=MAX_BODY) => Ok((Tag::Json, length)),
        (1, length @ ..=MAX_BODY) => Ok((Tag::Data, length)),
        _ => Err(io::Error::new(io::ErrorKind::InvalidData, "not a frame of the control protocol")),
    }
}

pub fn json(message: &impl Serialize) -> io::Result<Vec<u8>> {
    let body = serde_json::to_vec(message)?;
    Ok([&header(Tag::Json, body.len())[..], &body].concat())
}
