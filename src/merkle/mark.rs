//! Time marks: the writer's signed word on when blocks were appended.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use super::{HashKind, Head, MAX_LENGTH};
use crate::keys::{Key, SecretKey, Signature};

/// A head's signature covers 32 or 40 bytes, so neither kind of signature can pass for the other.
const DOMAIN: &[u8] = b"feedmesh/1 time mark";

/// Milliseconds since 1970, in UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Time(pub u64);

/// Says that `blocks` were appended within one second. Not necessarily verified.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Mark {
    /// When the last of them was appended, by the writer's clock.
    pub time: Time,
    pub blocks: Range<u64>,
    /// The tree hash of the head that ends with them.
    pub tree_hash: [u8; 32],
    pub signature: Signature,
}

/// One end of a span of time. The span includes both of its ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Edge {
    Since(Time),
    Until(Time),
}

/// The marks on either side of an [`Edge`].
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Boundary {
    pub before: Option<Mark>,
    pub after: Option<Mark>,
}

impl Time {
    pub fn now() -> Self {
        SystemTime::now().into()
    }

    pub fn second(self) -> u64 {
        self.0 / 1000
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(duration.as_millis().try_into().unwrap_or(u64::MAX)))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let elapsed = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        Self(elapsed.as_millis().try_into().unwrap_or(u64::MAX))
    }
}

impl Mark {
    /// Marks the blocks from `first` to the end of `head`.
    pub fn sign(secret: &SecretKey, kind: HashKind, time: Time, first: u64, head: &Head) -> Self {
        let tree_hash = kind.tree(head.length, &head.roots);
        let unsigned = Self { time, blocks: first..head.length, tree_hash, signature: [0; 64] };
        Self { signature: secret.sign(&unsigned.message()), ..unsigned }
    }

    pub fn is_signed_by(&self, key: &Key) -> bool {
        !self.blocks.is_empty()
            && self.blocks.end <= MAX_LENGTH
            && key.verifies(&self.message(), &self.signature)
    }

    /// Whether the mark belongs on the earlier side of `edge`. One whose second lies on the edge
    /// counts as inside the span.
    pub fn is_before(&self, edge: Edge) -> bool {
        match edge {
            Edge::Since(time) => self.time < time,
            Edge::Until(time) => self.time.second() <= time.second(),
        }
    }

    fn message(&self) -> Vec<u8> {
        let numbers = [self.time.0, self.blocks.start, self.blocks.end].map(u64::to_be_bytes);
        [DOMAIN, numbers.as_flattened(), &self.tree_hash].concat()
    }
}

impl Boundary {
    /// Whether both marks are genuine, and on the sides of `edge` that they claim.
    pub fn is_valid(&self, key: &Key, edge: Edge) -> bool {
        self.before.iter().all(|mark| mark.is_before(edge) && mark.is_signed_by(key))
            && self.after.iter().all(|mark| !mark.is_before(edge) && mark.is_signed_by(key))
    }

    /// Whether no mark can lie between the two, among the `blocks` that are of interest.
    pub fn is_exact(&self, blocks: Range<u64>) -> bool {
        let start = self.before.as_ref().map_or(0, |mark| mark.blocks.end).max(blocks.start);
        let end = self.after.as_ref().map_or(blocks.end, |mark| mark.blocks.start);
        start >= end
    }

    /// Keeps on each side the mark that is nearer to the edge.
    pub fn narrowed_by(self, other: Self) -> Self {
        let before = self.before.into_iter().chain(other.before);
        let after = self.after.into_iter().chain(other.after);
        Self {
            before: before.max_by_key(|mark| mark.blocks.end),
            after: after.min_by_key(|mark| mark.blocks.start),
        }
    }
}
