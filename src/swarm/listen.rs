//! Accepts connections, with a bound on the handshakes in progress, and hands each to its part.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tracing::{debug, info};

use super::connections::Connections;
use super::discovery::answer_seeker;
use super::local::LocalNode;
use super::punch::Puncher;
use super::relay::RelayServer;
use super::sessions::Sessions;
use crate::net::relay::Carrier;
use crate::net::{Connection, Purpose};

const MAX_HANDSHAKES: usize = 256;
/// Above this many handshakes, a peer must first prove that its address is not forged.
const MAX_UNPROVEN_HANDSHAKES: usize = 32;

pub(super) struct Listener {
    pub local: Arc<LocalNode>,
    pub sessions: Arc<Sessions>,
    pub connections: Arc<Connections>,
    pub puncher: Arc<Puncher>,
    pub relay_server: Arc<RelayServer>,
}

impl Listener {
    pub async fn run(self: Arc<Self>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = self.local.endpoint.accept().await {
            let is_busy =
                MAX_HANDSHAKES - handshakes.available_permits() >= MAX_UNPROVEN_HANDSHAKES;
            let permit = handshakes.clone().try_acquire_owned().ok();
            let Some(permit) = permit.filter(|_| !is_busy || incoming.is_validated()) else {
                incoming.defer();
                continue;
            };
            let listener = self.clone();
            self.local.tasks.spawn(async move {
                let _permit = permit;
                match incoming.handshake().await {
                    Ok(connection) => listener.hand_on(connection).await,
                    Err(error) => debug!(error = error.to_string(), "handshake failed"),
                }
            });
        }
    }

    /// Returns within seconds, when the connection is closed or is counted elsewhere.
    async fn hand_on(&self, connection: Connection) {
        match connection.purpose() {
            Purpose::Session => self.admit(connection),
            Purpose::Punch => self.puncher.accept(connection).await,
            Purpose::Relay => self.relay_server.clone().greet(Carrier::on_quic(connection)).await,
            Purpose::Seek => answer_seeker(&self.local, &self.sessions, connection).await,
        }
    }

    fn admit(&self, connection: Connection) {
        let (peer, address) = (connection.id().to_string(), connection.address());
        if let Err(reason) = self.connections.admit(connection) {
            info!(peer, address = %address, reason = reason.to_string(), "peer refused");
        }
    }
}
