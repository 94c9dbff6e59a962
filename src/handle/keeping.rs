//! Decides whether a read stores what it fetches.

use super::feed::Feed;
use crate::error::{Error, Result};
use crate::home::Reservation;

/// What a read may fetch beyond what it was asked for, since blocks come whole, at the least.
const EDGES: u64 = 128 << 10;

pub(super) enum Keeping {
    Always,
    /// A frugal handle has found room, which is its own for as long as this lives.
    InRoom {
        _reserved: Reservation,
    },
    Nothing,
}

impl Feed {
    /// For a read of about `bytes`.
    pub(super) async fn keeping(&self, bytes: u64) -> Result<Keeping> {
        if !self.is_frugal || self.replica.store().is_writable() {
            return Ok(Keeping::Always);
        }
        let needed = bytes.saturating_add(EDGES.max(self.replica.store().summary().bytes_of(2)));
        let room = self.run(move |replica| Ok::<_, Error>(replica.reserve(needed))).await?;
        Ok(room.map_or(Keeping::Nothing, |_reserved| Keeping::InRoom { _reserved }))
    }

    /// Whether a read goes on without storing, since the feed is paused.
    pub(super) fn reads_through_pause(&self) -> bool {
        self.is_frugal && self.replica.pause().is_some()
    }
}

impl Keeping {
    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing)
    }
}
