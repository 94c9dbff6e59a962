//! The name of a node.

use std::fmt;
use std::str::FromStr;

use crate::keys::Key;
use crate::text::{ParseError, serde_as_text};

/// The public key that a node proves in every handshake. It is written as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(crate) Key);

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl FromStr for NodeId {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Key::parse("node identity", text).map(Self)
    }
}

serde_as_text!(NodeId);
