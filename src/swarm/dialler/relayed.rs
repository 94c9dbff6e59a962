//! Connects to a peer through whichever of its relays is first.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{Mutex, OwnedMutexGuard};
use tokio::task::JoinSet;

use crate::names::NodeId;
use crate::net::Connection;
use crate::swarm::relay::RelayLink;

/// Lets one attempt at a time go through relays to each node.
#[derive(Default)]
pub(in crate::swarm) struct Turns(parking_lot::Mutex<HashMap<NodeId, Weak<Mutex<()>>>>);

impl Turns {
    pub(super) async fn take(&self, node: NodeId) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = self.0.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&node).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(node, Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

/// The error tells what is wrong at each relay.
pub(super) async fn connect(links: &[Arc<RelayLink>], peer: NodeId) -> Result<Connection, String> {
    let mut attempts = JoinSet::new();
    for link in links.iter().cloned() {
        let relay = link.address.clone();
        attempts.spawn(async move {
            link.connect(peer).await.map_err(|reason| format!("relay {relay}: {reason}"))
        });
    }
    let mut reasons = Vec::new();
    while let Some(Ok(attempt)) = attempts.join_next().await {
        match attempt {
            Ok(connection) => return Ok(connection),
            Err(reason) => reasons.push(reason),
        }
    }
    reasons.sort();
    Err(reasons.join("; "))
}
