//! This node, as every part of the swarm sees it.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::config::Config;
use crate::home::{Replica, Settings};
use crate::names::{NodeId, PeerAddr};
use crate::net::Endpoint;
use crate::tasks::Tasks;

pub(crate) struct LocalNode {
    pub id: NodeId,
    /// Tells this process from another with the same identity.
    pub instance: u64,
    pub endpoint: Endpoint,
    pub tasks: Tasks,
    config: Mutex<Arc<Config>>,
}

impl LocalNode {
    pub fn new(id: NodeId, endpoint: Endpoint, tasks: Tasks) -> Self {
        let instance = u64::from_be_bytes(crate::keys::random());
        Self { id, instance, endpoint, tasks, config: Mutex::default() }
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    pub(super) fn set_config(&self, config: Arc<Config>) {
        *self.config.lock() = config;
    }

    /// Whether this node follows its subscriptions and accepts connections.
    pub fn is_serving(&self) -> bool {
        self.endpoint.local_addr().is_some()
    }

    /// The peers of a feed's subscription, and those of the config.
    pub fn named_peers(&self, settings: &Settings) -> Vec<PeerAddr> {
        let subscribed = settings.following().into_iter().flat_map(|following| following.peers);
        subscribed.chain(self.config().peers.iter().cloned()).collect()
    }

    /// The named peers, and those that were learned.
    pub fn known_peers(&self, replica: &Replica) -> Vec<PeerAddr> {
        let discovery = &self.config().discovery;
        let mut peers = self.named_peers(replica.settings());
        if discovery.peer_exchange || discovery.dht {
            peers.extend(replica.learned_peers());
        }
        peers
    }
}
