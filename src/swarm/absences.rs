//! Times the waits for absent suppliers, and ends those that last too long.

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
/// So long without a look means that this node was frozen or asleep, or that its clock has stepped.
const LAPSE: Duration = Duration::from_secs(5);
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
    last_look: Option<Time>,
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
                let Some(replica) = self.sessions.replica(feed) else { continue };
                let Some(awaited) = self.sessions.awaited(feed) else { continue };
                let new = Wait { began: Instant::now(), last_look: None, is_logged: false };
                self.look_at(&replica, &awaited, waits.entry(feed).or_insert(new));
            }
            if !feeds.is_empty() {
                sleep(BETWEEN_LOOKS).await;
            } else if awaiting.changed().await.is_err() {
                return;
            }
        }
    }

    fn look_at(&self, replica: &Arc<Replica>, awaited: &Awaited, wait: &mut Wait) {
        let now = Time::now();
        match wait.last_look.replace(now) {
            None => replica.suppliers().resume_wait(&awaited.blocks, now, self.limit()),
            Some(last) if last < now.minus(LAPSE) => {
                replica.suppliers().restart_wait(now, self.limit())
            }
            Some(_) => {}
        }
        replica.suppliers().wait_for(&awaited.blocks, &awaited.peers, now, self.limit());
        self.sessions.review_suppliers(replica);
        self.upkeep.note_gone(replica);
        if !self.local.is_serving() {
            return;
        }
        self.upkeep.log_due(replica);

        // Of blocks that no subscription wants, a reader tells if it comes to them.
        let blocks = awaited.blocks.shared_with(&replica.missing());
        if !wait.is_logged && wait.began.elapsed() >= UNLOGGED && !blocks.is_empty() {
            wait.is_logged = true;
            let awaited = Awaited { blocks, peers: awaited.peers.clone() };
            warn!(
                feed = replica.label(),
                blocks = awaited.blocks.count(),
                reason = awaited.to_string(),
                "blocks awaited"
            );
        }
    }

    fn limit(&self) -> Duration {
        self.local.config().network.absent_peer_wait
    }
}
