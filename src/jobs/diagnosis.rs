//! Works out what keeps a feed from being up to date.

use std::time::Duration;

use tokio::time::Instant;

use super::condition::{Condition, Obstacle};
use crate::home::Replica;
use crate::runs::Runs;
use crate::swarm::Swarm;

/// A download that has not moved for this long is waiting.
const STALL: Duration = Duration::from_secs(30);
/// On a slow link one answer takes longer than that. Keep-alives bring less than this meanwhile.
const LEAST_BYTES: u64 = 16 << 10;
/// A download limit leaves a pause after each answer, which has up to this size.
const ANSWER_BYTES: u64 = 2 << 20;

/// Remembers when a download last moved.
#[derive(Default)]
pub(super) struct StallDetector(Option<Sample>);

#[derive(Clone, Copy)]
struct Sample {
    held_blocks: u64,
    bytes_received: u64,
    at: Instant,
}

impl StallDetector {
    /// Whether blocks are due, so that time alone can change the diagnosis.
    pub fn is_running(&self) -> bool {
        self.0.is_some()
    }

    fn is_stalled(&mut self, swarm: &Swarm, replica: &Replica) -> bool {
        let now = Sample {
            held_blocks: replica.store().held(Runs::count),
            bytes_received: swarm.sessions.bytes_from_peers_of(replica.id()),
            at: Instant::now(),
        };
        let is_unmoved = |last: &Sample| {
            last.held_blocks == now.held_blocks
                && last.bytes_received.abs_diff(now.bytes_received) < LEAST_BYTES
        };
        let last_move = self.0.filter(is_unmoved).unwrap_or(now);
        self.0 = Some(last_move);
        let pause = ANSWER_BYTES.checked_div(swarm.local.config().network.download_limit);
        last_move.at.elapsed() >= STALL + Duration::from_secs(pause.unwrap_or(0))
    }
}

/// The condition of a subscription to `replica`.
pub(super) fn of_subscription(
    swarm: &Swarm,
    replica: &Replica,
    stall: &mut StallDetector,
) -> Condition {
    // Its clock starts anew unless blocks are due now too.
    let mut running = std::mem::take(stall);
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
    if let Some(awaited) = swarm.sessions.awaited(replica.id())
        && !awaited.blocks.shared_with(&missing).is_empty()
    {
        return Condition::Waiting(Obstacle::Other(awaited.to_string()));
    }
    let unavailable = swarm.sessions.unavailable(replica.id(), missing);
    if let Some(first) = unavailable.iter().next() {
        return Condition::Waiting(Obstacle::Unavailable { blocks: unavailable.count(), first });
    }
    let is_stalled = running.is_stalled(swarm, replica);
    *stall = running;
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
