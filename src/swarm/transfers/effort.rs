//! Decides whether to compress what a peer is sent, and how hard.

use crate::config::Compression;
use crate::net::Effort;

/// In bytes a second. On a faster link, compressing takes longer than sending.
const FAST_LINK: u64 = 400 << 20;
const SLOW_LINK: u64 = 4 << 20;
/// Until this much has been sent, even a slow link may look fast, since its queue is empty.
const PROVEN_BYTES: u64 = 16 << 20;

/// What is known of a connection.
pub(super) struct Route {
    pub ours: Compression,
    pub theirs: Compression,
    /// In bytes a second.
    pub rate: u64,
    pub bytes_sent: u64,
}

impl Route {
    pub fn effort(&self) -> Option<Effort> {
        let settings = [self.ours, self.theirs];
        let is_fast = self.rate > FAST_LINK && self.bytes_sent > PROVEN_BYTES;
        if settings.contains(&Compression::Never) {
            None
        } else if self.rate < SLOW_LINK {
            Some(Effort::Thorough)
        } else if settings.contains(&Compression::Always) {
            Some(Effort::Quick)
        } else {
            (!is_fast).then_some(Effort::IfPromising)
        }
    }
}
