//! Times the waits for absent suppliers, and gives up on those that stay away.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::warn;

use super::local::LocalNode;
use super::sessions::Sessions;
use super::upkeep::Upkeep;
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::merkle::Time;
use crate::replication::Awaited;

const BETWEEN_LOOKS: Duration = Duration::from_secs(1);
/// A wait may have run out while this node was itself stopped or cut off. The peer then still gets
/// the time of a redial, which is less than a command waits by default.
const LAST_CHANCE: Duration = Duration::from_secs(25);
/// After a restart, peers come back in any order. That is not worth a line in the log.
const UNLOGGED: Duration = Duration::from_secs(2);

pub(super) struct Absences {
    pub local: Arc<LocalNode>,
    pub sessions: Arc<Sessions>,
    pub upkeep: Arc<Upkeep>,
}

/// A feed has had awaited blocks at each look since `began`.
struct Wait {
    began: Instant,
    is_logged: bool,
}

impl Absences {
    pub async fn run(self) {
        let mut awaiting = self.sessions.awaiting();
        let mut waits = HashMap::<DiscoveryKey, Wait>::new();
        loop {
            let feeds = awaiting.borrow_and_update().clone();
            waits.retain(|feed, _| feeds.contains(feed));
            for &feed in &feeds {
                let wait =
                    waits.entry(feed).or_insert(Wait { began: Instant::now(), is_logged: false });
                if let Some((replica, awaited)) =
                    self.sessions.replica(feed).zip(self.sessions.awaited(feed))
                {
                    self.look_at(&replica, &awaited, wait);
                }
            }
            if !feeds.is_empty() {
                sleep(BETWEEN_LOOKS).await;
            } else if awaiting.changed().await.is_err() {
                return;
            }
        }
    }

    fn look_at(&self, replica: &Arc<Replica>, awaited: &Awaited, wait: &mut Wait) {
        let limit = self.local.config().network.absent_peer_wait;
        if !wait.is_logged && wait.began.elapsed() >= UNLOGGED {
            wait.is_logged = true;
            warn!(
                feed = replica.label(),
                blocks = awaited.blocks.count(),
                reason = awaited.to_string(),
                "blocks awaited"
            );
        }
        let overdue = replica.suppliers().wait_for(&awaited.peers, Time::now(), limit);
        if !overdue.is_empty() && wait.began.elapsed() >= limit.min(LAST_CHANCE) {
            replica.suppliers().forget(&overdue);
            self.sessions.review_suppliers(replica);
        }
        self.upkeep.note_gone(replica);
    }
}
