//! What a map or a folder remembers between prunings, while it is open.

use tokio::time::Instant;

use crate::config::Retention;

pub(crate) struct Pruning {
    /// Before this, it is not worth repeating.
    pub not_before: Instant,
    /// The peers' length and the retention for which a paused feed last dropped blocks.
    pub room_made_for: Option<(u64, Retention)>,
}

impl Default for Pruning {
    fn default() -> Self {
        Self { not_before: Instant::now(), room_made_for: None }
    }
}
