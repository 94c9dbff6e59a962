//! Accepts connections, with a bound on the handshakes in progress.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tracing::{debug, info};

use super::connections::Connections;
use super::local::LocalNode;
use crate::net::Connection;

const MAX_HANDSHAKES: usize = 256;
/// Above this many handshakes, a peer must first prove that its address is not forged.
const MAX_UNPROVEN_HANDSHAKES: usize = 32;

pub(super) async fn listen(local: Arc<LocalNode>, connections: Arc<Connections>) {
    let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
    while let Some(incoming) = local.endpoint.accept().await {
        let is_busy = MAX_HANDSHAKES - handshakes.available_permits() >= MAX_UNPROVEN_HANDSHAKES;
        let permit = handshakes.clone().try_acquire_owned().ok();
        let Some(permit) = permit.filter(|_| !is_busy || incoming.is_validated()) else {
            incoming.defer();
            continue;
        };
        let connections = connections.clone();
        local.tasks.spawn(async move {
            let _permit = permit;
            match incoming.handshake().await {
                Ok(connection) => admit(&connections, connection),
                Err(error) => debug!(error = error.to_string(), "handshake failed"),
            }
        });
    }
}

fn admit(connections: &Arc<Connections>, connection: Connection) {
    let (peer, address) = (connection.id(), connection.address());
    if let Err(reason) = connections.admit(connection) {
        info!(peer = peer.to_string(), address = %address, reason = reason.to_string(), "peer refused");
    }
}
