//! Builds the parts of the swarm, and keeps them in step with the home and the config.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::absences::Absences;
use super::clones::SharedIdentity;
use super::connections::Connections;
use super::listen::Listener;
use super::local::LocalNode;
use super::upkeep::Upkeep;
use crate::config::Config;
use crate::home::{FeedObserver, Replica};
use crate::report::PeerInfo;
use crate::swarm::dialler::{Connector, Dialler};
use crate::swarm::discovery::{Dht, Discovery, Lan};
use crate::swarm::punch::Puncher;
use crate::swarm::relay::{RelayServer, Relays};
use crate::swarm::sessions::Sessions;
use crate::swarm::transfers::{Fetcher, Responder, Traffic};

/// Sessions wait when discovery has this many lists of peers to go through.
const QUEUED_INTRODUCTIONS: usize = 64;

pub(crate) struct Swarm {
    pub local: Arc<LocalNode>,
    pub sessions: Arc<Sessions>,
    pub upkeep: Arc<Upkeep>,
    pub traffic: Arc<Traffic>,
    pub fetcher: Arc<Fetcher>,
    pub dialler: Arc<Dialler>,
    pub dht: Arc<Dht>,
    pub lan: Arc<Lan>,
    pub relays: Arc<Relays>,
    pub relay_server: Arc<RelayServer>,
    pub puncher: Arc<Puncher>,
    connections: Arc<Connections>,
}

impl Swarm {
    pub fn start(local: LocalNode, config: Config) -> Arc<Self> {
        let (tasks, local) = (local.tasks.clone(), Arc::new(local));
        let sessions = Sessions::start(&local);
        let upkeep = Upkeep::new(tasks.clone(), sessions.clone());
        let absences =
            Absences { local: local.clone(), sessions: sessions.clone(), upkeep: upkeep.clone() };
        tasks.spawn(absences.run());
        let traffic = Arc::<Traffic>::default();
        let fetcher = Fetcher::new(tasks, sessions.clone(), upkeep.clone(), traffic.clone());
        let responder =
            Responder::new(local.clone(), sessions.clone(), upkeep.clone(), traffic.clone());
        let (relays, relay_server) = (Relays::new(local.clone()), RelayServer::new(local.clone()));
        let puncher = Puncher::new(local.clone(), sessions.clone(), relays.clone());
        let (introduce, introductions) = mpsc::channel(QUEUED_INTRODUCTIONS);
        let connections = Connections::new(
            local.clone(),
            sessions.clone(),
            upkeep.clone(),
            fetcher.clone(),
            responder,
            puncher.clone(),
            introduce,
        );
        let dialler = Dialler::new(Connector {
            local: local.clone(),
            sessions: sessions.clone(),
            connections: connections.clone(),
            relays: relays.clone(),
            puncher: puncher.clone(),
            relay_turns: Default::default(),
        });
        let discovery =
            Discovery::start(local.clone(), dialler.clone(), upkeep.clone(), introductions);
        let lan = Lan::new(local.clone(), sessions.clone(), discovery.clone());
        let dht = Dht::new(local.clone(), sessions.clone(), discovery);

        let swarm = Self {
            local,
            sessions,
            upkeep,
            traffic,
            fetcher,
            dialler,
            dht,
            lan,
            relays,
            relay_server,
            puncher,
            connections,
        };
        swarm.set_config(config);
        swarm.into()
    }

    /// Starts to accept peers. A node that does not serve accepts only those that it punches with.
    pub fn listen(&self) {
        let listener = Listener {
            local: self.local.clone(),
            sessions: self.sessions.clone(),
            connections: self.connections.clone(),
            puncher: self.puncher.clone(),
            relay_server: self.relay_server.clone(),
        };
        self.local.tasks.spawn(Arc::new(listener).run());
    }

    /// Applies what concerns the whole node. Feeds need [`Self::reconfigure_feeds`].
    pub fn set_config(&self, config: Config) {
        self.traffic.upload.set_rate(config.network.upload_limit);
        self.traffic.download.set_rate(config.network.download_limit);
        let config = Arc::new(config);
        self.local.set_config(config.clone());
        self.sessions.lock().apply_config(&config);
        self.relay_server.apply_config(&config);
    }

    pub fn reconfigure_feeds(&self) {
        let replicas = self.sessions.lock().replicas();
        for replica in replicas {
            self.reconfigured(&replica);
            replica.notify();
        }
    }

    /// The connected peers, then the addresses that are dialled in vain.
    pub fn peers(&self) -> Vec<PeerInfo> {
        let mut peers = self.sessions.lock().connected_peers();
        let unconnected = self.dialler.unconnected().into_iter();
        peers.extend(unconnected.map(|(address, error)| PeerInfo::unconnected(address, error)));
        peers
    }

    /// The connected hosts that have the identity of another. This can take a few seconds.
    pub async fn shared_identities(&self) -> Vec<SharedIdentity> {
        let peers = self.sessions.joined();
        let checks = peers.into_iter().map(|peer| {
            let (local, sessions) = (self.local.clone(), self.sessions.clone());
            async move { SharedIdentity::of(&peer, &local, &sessions).await }
        });
        checks.collect::<JoinSet<_>>().join_all().await.into_iter().flatten().collect()
    }

    /// Says goodbye to every peer, and makes no new connection.
    pub async fn leave(&self) {
        self.sessions.lock().leave();
        self.local.endpoint.close().await;
    }
}

impl FeedObserver for Swarm {
    fn has_work_for(&self, replica: &Replica) -> bool {
        let discovery = &self.local.config().discovery;
        let is_announced_or_dialled =
            replica.is_kept() && (discovery.dht || !self.local.known_peers(replica).is_empty());
        self.local.is_serving() && (discovery.lan || is_announced_or_dialled)
    }

    fn opened(&self, replica: &Arc<Replica>) {
        self.sessions.change(|table| table.add_feed(replica));
        self.upkeep.add_feed(replica);
        self.reconfigured(replica);
    }

    fn reconfigured(&self, replica: &Replica) {
        self.sessions.change(|table| table.apply_settings(replica));
        self.dialler.keep_in_touch(replica);
        self.dht.note_changed_feeds();
        self.lan.note_changed_feeds();
    }

    fn closing(&self, replica: &Replica) {
        self.dialler.keep_in_touch(replica);
        self.sessions.change(|table| table.remove_feed(replica.id()));
        self.upkeep.remove_feed(replica.id());
    }
}
