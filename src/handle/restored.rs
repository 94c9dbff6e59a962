//! Keeps a writer that was restored from a backup from signing a second history.
//!
//! Nothing on a disk tells a restored copy from the original. So a writer asks its peers for their
//! heads before its first append, each time that it is opened.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::demand::Demand;
use super::feed::Feed;
use crate::swarm::SourceState;

/// A peer that is away must not keep a writer from writing, so each stage has its limit: for a
/// name to resolve, for a host to answer, and for one that has answered to tell its head.
const RESOLVING: Duration = Duration::from_millis(1500);
const CONNECTING: Duration = Duration::from_secs(3);
const TELLING: Duration = Duration::from_secs(10);

impl Feed {
    /// Hears the peers once, and fetches back those of its own blocks that they have. If it is
    /// still behind after that, the append is refused.
    pub(super) async fn hear_peers_before_first_append(&self) {
        let hear = || Box::pin(self.hear_peers());
        self.replica.appends().before_first().get_or_init(hear).await;
    }

    async fn hear_peers(&self) {
        if self.all_peers().is_empty() {
            return;
        }
        let (replica, began) = (&self.replica, Instant::now());
        let mut changes = replica.changes();
        let demand = Demand::with_fresh_heads(self);
        loop {
            let deadline = demand.states().iter().filter_map(|state| deadline(state, began)).max();
            let Some(deadline) = deadline.filter(|&deadline| Instant::now() < deadline) else {
                break;
            };
            if replica
                .closing()
                .run_until_cancelled(timeout_at(deadline, changes.changed()))
                .await
                .is_none()
            {
                return;
            }
        }
        let states = demand.states();
        if !states.iter().any(|state| matches!(state, SourceState::Heard | SourceState::Refused)) {
            warn!(
                feed = replica.label(),
                peers = states.len(),
                "appending before any peer has told its head"
            );
        }
        let owed = replica.owed();
        let is_on_offer = self.swarm().sessions.unavailable(replica.id(), owed.clone()).is_empty();
        if !owed.is_empty() && is_on_offer && demand.blocks(&owed, |_| {}).await.is_ok() {
            warn!(feed = replica.label(), blocks = owed.count(), "own blocks fetched back");
        }
    }
}

/// Until when a peer is waited for, unless it has answered or failed.
fn deadline(state: &SourceState, began: Instant) -> Option<Instant> {
    match state {
        SourceState::Resolving(since) => Some(began.min(*since) + RESOLVING),
        SourceState::Connecting => Some(began + CONNECTING),
        SourceState::Connected => Some(began + TELLING),
        SourceState::Heard | SourceState::Refused | SourceState::Unreachable(_) => None,
    }
}
