//! Announces and looks up feeds on the BitTorrent Mainline DHT.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::StreamExt;
use mainline::async_dht::AsyncDht;
use tokio::sync::{Notify, OnceCell};
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tracing::{debug, warn};

use super::learn::Discovery;
use super::reachable::may_dial;
use crate::error::{Error, ErrorKind, Result};
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::names::PeerAddr;
use crate::net::MAX_PEERS;
use crate::swarm::local::LocalNode;
use crate::swarm::sessions::Sessions;

/// DHT nodes forget an announcement after about half an hour.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(15 * 60);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const ANNOUNCE_ATTEMPTS: u32 = 8;
const LOOKUPS_AT_ONCE: usize = 8;

pub(crate) struct Dht {
    local: Arc<LocalNode>,
    sessions: Arc<Sessions>,
    discovery: Arc<Discovery>,
    client: OnceCell<Client>,
    /// Wakes the schedule for a feed that it may have to announce.
    feeds_changed: Notify,
}

struct Client {
    dht: AsyncDht,
    /// The local address through which the DHT is reached.
    ip: IpAddr,
}

/// What is due for one feed, and when.
struct Due {
    lookup: Instant,
    /// How long the wait before that lookup is.
    interval: Duration,
    announcement: Instant,
}

impl Dht {
    pub fn new(
        local: Arc<LocalNode>,
        sessions: Arc<Sessions>,
        discovery: Arc<Discovery>,
    ) -> Arc<Self> {
        Arc::new(Self {
            local,
            sessions,
            discovery,
            client: OnceCell::new(),
            feeds_changed: Notify::new(),
        })
    }

    pub fn note_changed_feeds(&self) {
        self.feeds_changed.notify_one();
    }

    /// Asks the DHT for a feed's peers, if that is switched on.
    pub async fn look_up(&self, replica: &Arc<Replica>) {
        if !self.local.config().discovery.dht {
            return;
        }
        let client = match self.client().await {
            Ok(client) => client,
            // A serving node has a job that reports this.
            Err(_) if self.local.is_serving() => return,
            Err(error) => return warn!(error = error.to_string(), "cannot join the DHT"),
        };
        let is_usable = |&address: &SocketAddr| {
            may_dial(address, client.ip) && Some(address) != self.local.endpoint.local_addr()
        };
        let mut batches = client.dht.get_peers(info_hash(replica.id()));
        let mut found = Vec::new();
        while let Some(batch) = batches.next().await {
            found.extend(batch.into_iter().map(SocketAddr::V4).filter(is_usable));
            found.truncate(64 * MAX_PEERS);
        }
        fastrand::shuffle(&mut found);
        self.discovery.learn(replica, found.into_iter().map(PeerAddr::from).collect());
    }

    /// Joins the DHT, unless that is done.
    pub async fn join(&self) -> Result<()> {
        self.client().await.map(drop)
    }

    /// Whether any other node of the DHT answers now.
    pub async fn is_answered(&self) -> bool {
        let Some(client) = self.client.get() else { return false };
        client.dht.bootstrapped().await
    }

    /// Announces the feeds that this node keeps, and looks for peers of those that have none.
    pub async fn run(self: Arc<Self>) {
        let (mut schedule, mut running) = (HashMap::<DiscoveryKey, Due>::new(), JoinSet::new());
        loop {
            let now = Instant::now();
            let mut earlier = std::mem::take(&mut schedule);
            for replica in self.public_feeds() {
                let mut due = earlier.remove(&replica.id()).unwrap_or(Due::at(now));
                if due.lookup <= now {
                    let has_source =
                        replica.store().is_writable() || self.sessions.is_shared(replica.id());
                    due.schedule_lookup(now, has_source);
                    let announces = due.take_announcement(now);
                    if running.len() >= LOOKUPS_AT_ONCE {
                        running.join_next().await;
                    }
                    let (dht, replica) = (self.clone(), replica.clone());
                    running.spawn(async move {
                        dht.look_up(&replica).await;
                        if announces {
                            dht.announce(&replica).await;
                        }
                    });
                }
                schedule.insert(replica.id(), due);
            }
            let next = schedule.values().map(|due| due.lookup).min();
            let next = next.unwrap_or(now + ANNOUNCE_INTERVAL);
            _ = timeout_at(next, self.feeds_changed.notified()).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// The kept feeds that may be made known to others. An allowlist rules that out.
    fn public_feeds(&self) -> Vec<Arc<Replica>> {
        let is_node_public = self.local.config().allow.is_empty();
        let mut replicas = self.sessions.lock().replicas();
        replicas.retain(|replica| {
            is_node_public && replica.is_kept() && replica.settings().allowed().is_empty()
        });
        replicas
    }

    /// Tries for a while, since the network may not be up yet when the daemon starts.
    async fn announce(&self, replica: &Replica) {
        let (Some(client), Some(address)) = (self.client.get(), self.local.endpoint.local_addr())
        else {
            return;
        };
        for attempt in 0..ANNOUNCE_ATTEMPTS {
            let announced = client.dht.announce_peer(info_hash(replica.id()), Some(address.port()));
            let Err(error) = announced.await else { return };
            debug!(feed = replica.label(), error = error.to_string(), "cannot announce on the DHT");
            tokio::time::sleep(FIRST_RETRY * (1 << attempt)).await;
        }
    }

    async fn client(&self) -> Result<&Client> {
        self.client.get_or_try_init(|| self.start_client()).await
    }

    async fn start_client(&self) -> Result<Client> {
        let mut nodes = Vec::new();
        for node in &self.local.config().discovery.dht_bootstrap {
            let resolved = self.local.endpoint.resolve(node).await.unwrap_or_default();
            nodes.extend(resolved.into_iter().filter(SocketAddr::is_ipv4));
        }
        if nodes.is_empty() {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "no bootstrap node resolves to an IPv4 address",
            ));
        }
        // A DHT on this host is joined on loopback only.
        let is_local = nodes.iter().all(|node| node.ip().is_loopback());
        let ip = if is_local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
        let build =
            move || mainline::Dht::builder().port(0).bind_address(ip).bootstrap(&nodes).build();
        let dht = self.local.tasks.thread(build).await??;
        Ok(Client { dht: dht.as_async(), ip: ip.into() })
    }
}

impl Due {
    fn at(now: Instant) -> Self {
        Self { lookup: now, interval: FIRST_RETRY, announcement: now }
    }

    /// A feed without a source is looked up again soon.
    fn schedule_lookup(&mut self, now: Instant, has_source: bool) {
        let interval = if has_source { ANNOUNCE_INTERVAL } else { 2 * self.interval };
        self.interval = interval.min(ANNOUNCE_INTERVAL);
        self.lookup = now + self.interval;
    }

    /// Returns whether an announcement is due, and if so schedules the next.
    fn take_announcement(&mut self, now: Instant) -> bool {
        let is_due = self.announcement <= now;
        if is_due {
            self.announcement = now + ANNOUNCE_INTERVAL;
        }
        is_due
    }
}

fn info_hash(feed: DiscoveryKey) -> mainline::Id {
    std::array::from_fn::<_, 20, _>(|at| feed.0[at]).into()
}
