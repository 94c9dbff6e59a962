//! Text that comes from people and peers: parse errors, decoding and escaping.

use std::borrow::Cow;
use std::fmt::{self, Write};
use std::marker::PhantomData;
use std::str::FromStr;

/// A key, link, address, range or size that could not be understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid {what} \"{}\": {reason}", Escaped(.text))]
pub struct ParseError {
    what: &'static str,
    text: String,
    reason: String,
}

impl ParseError {
    pub(crate) fn new(what: &'static str, text: &str, reason: impl fmt::Display) -> Self {
        Self { what, text: text.to_owned(), reason: reason.to_string() }
    }
}

/// Displays text so that it can neither start a new line nor drive a terminal.
pub(crate) struct Escaped<T>(pub T);

impl<T: fmt::Display> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.to_string().chars().try_for_each(|c| {
            if is_invisible(c) { write!(f, "{}", c.escape_default()) } else { f.write_char(c) }
        })
    }
}

/// Displays a key or a path so that it stays on one line and cannot drive a terminal.
///
/// Printable UTF-8 is shown as it is. Anything else stands in double quotes, with escapes such
/// as `\n` and `\xff`.
#[derive(Clone, Copy, Debug)]
pub struct Quoted<'a>(pub &'a [u8]);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Ok(text) = str::from_utf8(self.0)
            && !(text.is_empty() || text.starts_with('"') || text.chars().any(is_invisible))
        {
            return f.write_str(text);
        }
        f.write_char('"')?;
        for chunk in self.0.utf8_chunks() {
            let text = chunk.valid().replace('\\', "\\\\").replace('"', "\\\"");
            write!(f, "{}{}", Escaped(text), chunk.invalid().escape_ascii())?;
        }
        f.write_char('"')
    }
}

/// Adds `bytes` to a JSON object as `name`, or in hex as `name_hex` if they are not UTF-8.
pub(crate) fn serialize_bytes<M: serde::ser::SerializeMap>(
    object: &mut M,
    name: &str,
    bytes: Option<&[u8]>,
) -> Result<(), M::Error> {
    match bytes.map(|bytes| str::from_utf8(bytes).map_err(|_| hex::encode(bytes))).transpose() {
        Ok(text) => object.serialize_entry(name, &text),
        Err(hex) => object.serialize_entry(&format!("{name}_hex"), &hex),
    }
}

/// Control characters, line separators, and the marks that reorder text.
pub(crate) fn is_invisible(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Decodes a text file as editors save it: UTF-8, or UTF-16 with or without a byte-order mark.
///
/// The error is the number of the first line that is not valid in the file's encoding.
pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, usize> {
    let (encoding, mark) = encoding_rs::Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, ..] => (encoding_rs::UTF_16LE, 0),
        [0, 1..=255, ..] => (encoding_rs::UTF_16BE, 0),
        _ => (encoding_rs::UTF_8, 0),
    });
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) => Ok(text),
        (text, true) => Err(line_at(&text, text.find(char::REPLACEMENT_CHARACTER).unwrap_or(0))),
    }
}

/// The number of the line that holds byte `offset`, counted from 1.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// Parses a string while the deserializer still knows where it stands, for the error's sake.
pub(crate) struct Parsing<T>(pub PhantomData<T>);

impl<T: FromStr<Err = ParseError>> serde::de::Visitor<'_> for Parsing<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}

/// Implements serde through `Display` and `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_str($crate::text::Parsing(std::marker::PhantomData))
            }
        }
    };
}
pub(crate) use serde_as_text;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_what_could_forge_a_line_or_drive_a_terminal() {
        let shown = Escaped("né\n\u{1b}[2J\u{202e}").to_string();
        assert_eq!(shown, r"né\n\u{1b}[2J\u{202e}");
    }

    #[test]
    fn quotes_only_what_needs_it() {
        assert_eq!(Quoted("a b\\é".as_bytes()).to_string(), "a b\\é");
        assert_eq!(Quoted(b"a\n\"\\\xff").to_string(), r#""a\n\"\\\xff""#);
    }

    #[test]
    fn names_the_line_that_is_not_text() {
        assert_eq!(decode(b"a\nb\xe9\n"), Err(2));
    }
}
