//! A node's ed25519 identity.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use crate::merkle::{Key, SecretKey};
use crate::text::{ParseError, serde_as_text};

/// The public key that a node proves in every handshake. It is written as 64 hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub(crate) Key);

#[derive(Clone)]
pub(crate) struct Identity(pub Arc<SecretKey>);

impl Identity {
    pub fn id(&self) -> NodeId {
        NodeId(self.0.key())
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.id().fmt(f)
    }
}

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
