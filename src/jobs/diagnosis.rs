//! Works out what keeps a feed from being up to date.

use std::time::Duration;

use tokio::time::Instant;

use super::condition::{Condition, Obstacle};
use crate::home::Replica;
use crate::runs::Runs;
use crate::swarm::Swarm;

/// Blocks that peers claim, and of which none arrives for this long, are waited for.
const STALL: Duration = Duration::from_secs(30);

/// Remembers when a download last moved.
#[derive(Default)]
pub(super) struct Download(Option<(u64, Instant)>);

impl Download {
    /// Whether blocks are due, so that time alone can change the diagnosis.
    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    fn is_stalled(&mut self, held: u64) -> bool {
        let unchanged = self.0.filter(|&(before, _)| before == held);
        let (_, moved) = self.0.insert(unchanged.unwrap_or((held, Instant::now())));
        moved.elapsed() >= STALL
    }
}

/// The condition of a subscription to `replica`.
pub(super) fn of_subscription(
    swarm: &Swarm,
    replica: &Replica,
    download: &mut Download,
) -> Condition {
    let mut earlier = std::mem::take(download);
    if let Some(problem) = replica.problem() {
        return Condition::Failing(problem);
    }
    match lack_of_peers(swarm, replica) {
        // A writer has all that there is, and was not told to offer it to anyone.
        Some(Obstacle::NoPeerKnown) if replica.store().is_writable() => return Condition::Working,
        Some(obstacle) => return Condition::Waiting(obstacle),
        None => {}
    }
    let missing = replica.missing();
    if missing.is_empty() {
        return Condition::Working;
    }
    let unavailable = swarm.sessions.unavailable(replica.id(), missing);
    if let Some(first) = unavailable.iter().next() {
        return Condition::Waiting(Obstacle::Unavailable { blocks: unavailable.count(), first });
    }
    let is_stalled = earlier.is_stalled(replica.store().held(Runs::count));
    *download = earlier;
    if is_stalled {
        return Condition::Waiting(Obstacle::Stalled(swarm.sessions.last_error(replica.id())));
    }
    Condition::Working
}

/// Why nothing is heard of newer heads, if that is so.
pub(super) fn lack_of_peers(swarm: &Swarm, replica: &Replica) -> Option<Obstacle> {
    if swarm.sessions.is_heard(replica.id()) {
        return None;
    }
    let dialled = swarm.dialler.states_of(replica.id());
    Some(if !dialled.is_empty() {
        Obstacle::NoPeerShares(dialled)
    } else if swarm.local.is_serving() || swarm.local.known_peers(replica).is_empty() {
        Obstacle::NoPeerKnown
    } else {
        Obstacle::NoDaemon
    })
}
