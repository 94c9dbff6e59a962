//! Decides whether a read stores what it fetches.

use super::feed::Feed;
use crate::error::{Error, Result};
use crate::home::Reservation;

/// What a read may fetch beyond what it was asked for, since blocks come whole.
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
        let needed = bytes.saturating_add(EDGES);
        let room = self.run(move |replica| Ok::<_, Error>(replica.reserve(needed))).await?;
        Ok(room.map_or(Keeping::Nothing, |_reserved| Keeping::InRoom { _reserved }))
    }
}

impl Keeping {
    pub fn is_nothing(&self) -> bool {
        matches!(self, Self::Nothing)
    }
}
