//! What one copy of a feed can ask of another, and tell it.

use std::fmt;
use std::ops::Range;

use bytes::Bytes;

use crate::merkle::{Boundary, Edge, Head, Mark, NodeProof, Slice};
use crate::proto;

/// Larger appends are announced and then requested, so that they do not hold up other news.
pub(crate) const MAX_PUSH_BYTES: u64 = 64 << 10;
/// The most time marks in one answer, and about the size of each.
pub(crate) const MAX_MARKS: u32 = 512;
pub(crate) const MARK_BYTES: u64 = 128;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Query {
    /// These blocks, or some from their start.
    Blocks(Range<u64>),
    /// The blocks that hold these bytes, or some from their start.
    Bytes(Range<u64>),
    /// A proof that the head of this length leads to a longer one.
    Consistency(u64),
    /// The newest head.
    Head,
    /// The last block below this one that ends a signed head, proven under that head.
    CommitBefore(u64),
    /// The first time marks that end beyond the length `after`.
    Marks { after: u64, limit: u32 },
    /// The time marks on either side of a time.
    Boundary(Edge),
    /// A question about a map or a folder. The layers above answer it.
    Question(Box<proto::Question>),
    /// Such a question as it travels before the feed is shared.
    Sealed(Vec<u8>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Answer {
    Slice(Slice),
    Consistency(NodeProof),
    Head(Head),
    Marks(Vec<Mark>),
    Boundary(Box<Boundary>),
    /// A proof file for a question, not yet parsed.
    Evidence(Bytes),
}

/// A new head, with what a follower needs to reach it from the one before.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct News {
    pub head: Option<Head>,
    pub consistency: Option<NodeProof>,
    pub push: Option<Slice>,
}

impl Answer {
    /// The bytes of the blocks that it carries.
    pub fn data_length(&self) -> u64 {
        match self {
            Self::Slice(slice) => slice.blocks.data().len() as u64,
            Self::Evidence(bytes) => bytes.len() as u64,
            Self::Consistency(_) | Self::Head(_) | Self::Marks(_) | Self::Boundary(_) => 0,
        }
    }
}

impl News {
    /// The length of the longest head that it claims.
    pub fn length(&self) -> u64 {
        let consistency = self.consistency.as_ref().map(|consistency| consistency.path.length);
        let push = self.push.as_ref().map(|push| push.path.length);
        self.head.as_ref().map(|head| head.length).max(consistency).max(push).unwrap_or(0)
    }
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Blocks(range) => write!(f, "blocks {range:?}"),
            Self::Bytes(range) => write!(f, "bytes {range:?}"),
            Self::Consistency(length) => write!(f, "a consistency proof from length {length}"),
            Self::Head => f.write_str("the newest head"),
            Self::CommitBefore(block) => write!(f, "the last commit before block {block}"),
            Self::Marks { after, .. } => write!(f, "the time marks beyond length {after}"),
            Self::Boundary(_) => f.write_str("the time marks around a time"),
            Self::Question(_) | Self::Sealed(_) => f.write_str("a question"),
        }
    }
}
