//! The daemons that have come to a writer for its feed. A restored copy asks them for their heads.

use crate::names::PeerAddr;

/// A few are enough, and each that has gone delays a first append.
const MAX_FOLLOWERS: usize = 8;

#[derive(Default)]
pub(crate) struct Followers {
    known: Vec<PeerAddr>,
    /// Those that told no head when they were asked, and the feed's length at that time.
    silent: Vec<PeerAddr>,
    asked_at_length: u64,
}

impl Followers {
    pub fn new(known: Vec<PeerAddr>) -> Self {
        Self { known, ..Self::default() }
    }

    /// A silent follower is dropped once an append has gone ahead without it. Otherwise one that
    /// has gone for good would delay every command that opens the home.
    pub fn at(&self, length: u64) -> Vec<PeerAddr> {
        let is_dropped =
            |peer: &&PeerAddr| length > self.asked_at_length && self.silent.contains(peer);
        self.known.iter().filter(|peer| !is_dropped(peer)).cloned().collect()
    }

    /// Call this when `peer` has opened the feed. In a full list it replaces the oldest.
    pub fn add(&mut self, peer: PeerAddr) {
        self.silent.retain(|silent| *silent != peer);
        if self.known.contains(&peer) {
            return;
        }
        // Many followers have the address of one relay.
        let is_displaced = |known: &PeerAddr| known.has_address_of(&peer);
        self.known.retain(|known| known.id != peer.id && !is_displaced(known));
        self.known.push(peer);
        self.known.drain(..self.known.len().saturating_sub(MAX_FOLLOWERS));
    }

    pub fn set_silent(&mut self, silent: Vec<PeerAddr>, length: u64) {
        (self.silent, self.asked_at_length) = (silent, length);
    }
}
