//! Keeps a writer that was restored from a backup from signing a second history.
//!
//! Nothing on a disk tells a restored copy from the original. So a writer asks its peers for their
//! heads before its first append, each time that it is opened.

use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::demand::{Demand, STRAGGLERS, none_gone};
use super::feed::Feed;
use crate::home::HeadCheck;
use crate::swarm::SourceState;

/// A peer that is away must not keep a writer from writing, so each stage has its limit: for a
/// name to resolve, for a host to answer, and for one that has answered to tell its head.
const RESOLVING: Duration = Duration::from_millis(1500);
const CONNECTING: Duration = Duration::from_secs(3);
const TELLING: Duration = Duration::from_secs(10);
/// A commit may find nothing to append. If nobody had answered, the next asks again after this.
const ASK_AGAIN: Duration = Duration::from_secs(5);

impl Feed {
    /// Hears the peers, and fetches back those of its own blocks that they have. If the writer is
    /// still behind after that, the append is refused.
    pub(super) async fn hear_peers_before_first_append(&self) {
        let mut check = self.replica.appends().head_check().await;
        let length = || self.replica.store().summary().length;
        match *check {
            HeadCheck::Done => return,
            HeadCheck::Unanswered { length: before, .. } if length() != before => {
                *check = HeadCheck::Done;
                return;
            }
            HeadCheck::Unanswered { at, .. } if at.elapsed() < ASK_AGAIN => return,
            HeadCheck::Due | HeadCheck::Unanswered { .. } => {}
        }
        let mut asking = self.clone();
        asking.peers.extend(self.replica.followers());
        let peers = asking.all_peers().len();
        if peers == 0 || Box::pin(asking.hear_peers()).await {
            *check = HeadCheck::Done;
            return;
        }
        if *check == HeadCheck::Due {
            warn!(feed = self.replica.label(), peers, "no peer has confirmed the writer's head");
        }
        *check = HeadCheck::Unanswered { at: Instant::now(), length: length() };
    }

    /// Returns false if no peer has told its head, and some that might have one did not answer.
    async fn hear_peers(&self) -> bool {
        let replica = &self.replica;
        let demand = Demand::with_fresh_heads(self);
        replica.closing().run_until_cancelled(self.wait_for_answers(&demand)).await;
        let mut states = demand.states_by_peer();
        let is_confirmed = states.iter().any(|(_, state)| *state == SourceState::Heard)
            || states.iter().all(|(_, state)| *state == SourceState::Refused);

        if replica.has_versions() && !replica.owed().is_empty() {
            // It goes on without the versions that its peers have pruned.
            _ = self.prune().await;
        }
        let owed = replica.owed();
        let is_on_offer = self.swarm().sessions.unavailable(replica.id(), owed.clone()).is_empty();
        let fetch_back = async || demand.blocks(&owed, |_| {}).await.and_then(none_gone).is_ok();
        if !owed.is_empty() && is_on_offer && fetch_back().await {
            warn!(feed = replica.label(), blocks = owed.count(), "own blocks fetched back");
        }
        states.retain(|(_, state)| *state != SourceState::Heard);
        replica.set_silent_followers(states.into_iter().map(|(peer, _)| peer).collect());
        is_confirmed
    }

    async fn wait_for_answers(&self, demand: &Demand) {
        let (began, mut first_head) = (Instant::now(), None);
        let mut changes = self.replica.changes();
        loop {
            let states = demand.states();
            if states.contains(&SourceState::Heard) {
                first_head.get_or_insert_with(Instant::now);
            }
            let deadlines = states.iter().filter_map(|state| deadline(state, began, first_head));
            match deadlines.max() {
                Some(last) if Instant::now() < last => {
                    _ = timeout_at(last, changes.changed()).await
                }
                _ => return,
            }
        }
    }
}

/// Until when a peer is waited for, unless it has answered or failed.
fn deadline(state: &SourceState, began: Instant, first_head: Option<Instant>) -> Option<Instant> {
    let at_most = |limit: Instant| first_head.map_or(limit, |heard| limit.min(heard + STRAGGLERS));
    match state {
        SourceState::Resolving(since) => Some(at_most(began.min(*since) + RESOLVING)),
        SourceState::Connecting => Some(at_most(began + CONNECTING)),
        SourceState::Connected => Some(began + TELLING),
        SourceState::Heard | SourceState::Refused | SourceState::Unreachable(_) => None,
    }
}
