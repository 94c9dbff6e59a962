//! Text that comes from people and peers: decoding, parsing and escaping.

mod decode;
mod escape;
mod parse;

pub use escape::Quoted;
pub use parse::ParseError;

pub(crate) use decode::{NotText, TextDecoder, decode, line_at};
pub(crate) use escape::{Escaped, KEY_LIKE_DIGITS, is_invisible, serialize_bytes, shorten_keys};
pub(crate) use parse::{Parsing, serde_as_text};
