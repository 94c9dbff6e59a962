//! Parses what people write, and says why it cannot.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use super::escape::{Escaped, shorten_keys};

/// A key may have been broken in two, so even a part of one is not repeated.
const PART_OF_A_KEY: usize = 20;

/// A key, link, address, range or size that could not be understood.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid {what}{shown}: {reason}")]
pub struct ParseError {
    what: &'static str,
    /// The text in quotes behind a space, or nothing.
    shown: String,
    reason: String,
}

impl ParseError {
    pub(crate) fn new(what: &'static str, text: &str, reason: impl fmt::Display) -> Self {
        let shown = format!(" \"{}\"", Escaped(shorten_keys(text, PART_OF_A_KEY)));
        Self { what, shown, reason: reason.to_string() }
    }

    /// For a text of which nothing may be repeated.
    pub(crate) fn secret(what: &'static str, reason: &str) -> Self {
        Self { what, shown: String::new(), reason: reason.into() }
    }
}

/// Parses a string while the deserializer still knows where it stands, for the error's sake.
pub(crate) struct Parsing<T>(pub PhantomData<T>);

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

impl<T: FromStr<Err = ParseError>> serde::de::Visitor<'_> for Parsing<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }
}
