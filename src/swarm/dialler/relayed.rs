//! Connects to a peer through whichever of its relays is first.

use std::sync::Arc;

use tokio::task::JoinSet;

use crate::names::NodeId;
use crate::net::Connection;
use crate::swarm::relay::RelayLink;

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
