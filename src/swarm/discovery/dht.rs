//! Announces and looks up feeds on the BitTorrent Mainline DHT.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::StreamExt;
use mainline::async_dht::AsyncDht;
use tokio::sync::{Notify, OnceCell};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout_at};
use tracing::debug;

use super::learn::Discovery;
use crate::error::{Error, ErrorKind, Result};
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::names::PeerAddr;
use crate::net::{MAX_PEERS, Scope, source_for};
use crate::swarm::local::LocalNode;
use crate::swarm::reachable::may_dial;
use crate::swarm::sessions::Sessions;

/// DHT nodes forget an announcement after about half an hour.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(15 * 60);
const FIRST_RETRY: Duration = Duration::from_secs(1);
const ANNOUNCE_ATTEMPTS: u32 = 8;
/// A lookup that meets a dead node takes two seconds or more, and most do.
const LOOKUPS_AT_ONCE: usize = 256;
/// Spreads their packets. At this pace, 45,000 feeds fit one interval of announcements.
const BETWEEN_LOOKUPS: Duration = Duration::from_millis(20);
/// After this many, a feed that has come meanwhile and lacks a peer gets its turn.
const LOOKUPS_IN_A_PASS: usize = 50;
const MOVE_CHECK: Duration = Duration::from_secs(10);
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(20);
/// Once a lookup has found a peer, how long it goes on for others.
const AFTER_FIRST_FIND: Duration = Duration::from_secs(1);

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
    /// Announces. It is `dht`, unless the node listens on an address that `dht` does not send from.
    announcer: AsyncDht,
    /// How private the DHT is, and so the addresses that it may name.
    scope: Scope,
    /// One of the nodes through which it was joined.
    bootstrap: IpAddr,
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

    /// Asks the DHT for a feed's peers. The error says why none was found.
    pub async fn look_up(&self, replica: &Arc<Replica>) -> Result<(), String> {
        let client =
            self.client().await.map_err(|error| format!("cannot join the DHT: {error}"))?;
        let mut deadline = Instant::now() + LOOKUP_TIMEOUT;
        let mut batches = client.dht.get_peers(info_hash(replica.id()));
        let (mut found, mut own) = (Vec::new(), None);
        while let Ok(Some(batch)) = timeout_at(deadline, batches.next()).await {
            let own = match &mut own {
                Some(own) => own,
                unknown => unknown.insert(self.own_addresses(client).await),
            };
            let is_usable = |at: &SocketAddr| may_dial(*at, client.scope) && !own.contains(at);
            found.extend(batch.into_iter().map(SocketAddr::V4).filter(is_usable));
            found.truncate(64 * MAX_PEERS);
            if !found.is_empty() {
                deadline = deadline.min(Instant::now() + AFTER_FIRST_FIND);
            }
        }
        self.discovery.forget(replica, &own.unwrap_or_default());
        if found.is_empty() {
            let is_alone = client.dht.to_bootstrap().await.is_empty();
            let reason = if is_alone { "no node of the DHT answers" } else { "the DHT knows none" };
            return Err(reason.into());
        }
        fastrand::shuffle(&mut found);
        self.discovery.learn(replica, found.into_iter().map(PeerAddr::from).collect());
        Ok(())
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
        let mut place = None;
        loop {
            let (now, mut earlier) = (Instant::now(), std::mem::take(&mut schedule));
            let mut waiting = Vec::new();
            for replica in self.public_feeds() {
                let due = earlier.remove(&replica.id()).unwrap_or(Due::at(now));
                if due.lookup <= now {
                    let has_source =
                        replica.store().is_writable() || self.sessions.is_shared(replica.id());
                    waiting.push((has_source, due.lookup, replica.clone()));
                }
                schedule.insert(replica.id(), due);
            }
            for (has_source, _, replica) in next_turns(waiting) {
                let Some(due) = schedule.get_mut(&replica.id()) else { continue };
                due.schedule_lookup(now, has_source);
                let (dht, announces) = (self.clone(), due.take_announcement(now));
                while running.try_join_next().is_some() {}
                if running.len() >= LOOKUPS_AT_ONCE {
                    running.join_next().await;
                }
                running.spawn(async move {
                    _ = dht.look_up(&replica).await;
                    if announces {
                        dht.announce(&replica).await;
                    }
                });
                sleep(BETWEEN_LOOKUPS).await;
            }
            let next = schedule.values().map(|due| due.lookup).min();
            let next = next.unwrap_or(now + ANNOUNCE_INTERVAL);
            tokio::select! {
                _ = timeout_at(next, self.feeds_changed.notified()) => {}
                () = self.until_moved(&mut place) => schedule.clear(),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    /// Returns when this host sends from another address than `place`, which it keeps current.
    async fn until_moved(&self, place: &mut Option<IpAddr>) {
        loop {
            let now = self.client.get().and_then(|client| source_for(client.bootstrap));
            if now.is_some() && std::mem::replace(place, now).is_some_and(|it| Some(it) != now) {
                return;
            }
            sleep(MOVE_CHECK).await;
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
        let (Some(client), Some(port)) = (self.client.get(), self.announced_port()) else { return };
        for attempt in 0..ANNOUNCE_ATTEMPTS {
            let announced = client.announcer.announce_peer(info_hash(replica.id()), Some(port));
            let Err(error) = announced.await else { return };
            debug!(feed = replica.label(), error = error.to_string(), "cannot announce on the DHT");
            sleep(FIRST_RETRY * (1 << attempt)).await;
        }
    }

    /// A forwarded port may differ from the listener's. A listener on loopback is no use to others.
    fn announced_port(&self) -> Option<u16> {
        let (listener, client) = (self.local.endpoint.local_addr()?, self.client.get()?);
        let advertised = self.local.config().advertise.first().map(|it| it.port());
        let is_reachable = !listener.ip().is_loopback() || client.scope == Scope::Host;
        advertised.or(is_reachable.then_some(listener.port()))
    }

    /// With the one that this node's own announcements have.
    async fn own_addresses(&self, client: &Client) -> Vec<SocketAddr> {
        let public = client.announcer.info().await.public_address();
        let announced = public.zip(self.announced_port());
        let mut addresses = self.local.own_addresses();
        addresses.extend(announced.map(|(public, port)| SocketAddr::from((*public.ip(), port))));
        addresses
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
        let Some(scope) = nodes.iter().map(|node| Scope::of(node.ip())).min() else {
            return Err(Error::new(
                ErrorKind::Unavailable,
                "no bootstrap node resolves to an IPv4 address",
            ));
        };
        // A DHT on this host is joined on loopback only.
        let ip = if scope == Scope::Host { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
        let dht = self.join_from(ip, &nodes).await?;
        // An announcement has the address that it is sent from.
        let announcer = match self.local.endpoint.local_addr().map(|listener| listener.ip()) {
            Some(IpAddr::V4(bound))
                if !bound.is_unspecified()
                    && !bound.is_loopback()
                    && Some(bound.into()) != source_for(nodes[0].ip()) =>
            {
                self.join_from(bound, &nodes).await?
            }
            _ => dht.clone(),
        };
        Ok(Client { dht, announcer, scope, bootstrap: nodes[0].ip() })
    }

    async fn join_from(&self, ip: Ipv4Addr, nodes: &[SocketAddr]) -> Result<AsyncDht> {
        let nodes = nodes.to_vec();
        let build =
            move || mainline::Dht::builder().port(0).bind_address(ip).bootstrap(&nodes).build();
        Ok(self.local.tasks.thread(build).await??.as_async())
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

/// Of the feeds that are due, with whether each has a source and since when it is due. Half of the
/// turns go to the newest without a source, and the rest to those that have waited longest.
fn next_turns<T>(mut waiting: Vec<(bool, Instant, T)>) -> Vec<(bool, Instant, T)> {
    waiting.sort_by_key(|&(has_source, since, _)| (!has_source, since));
    let urgent = waiting.iter().rev().take_while(|(has_source, ..)| !has_source).count();
    let mut turns = waiting.split_off(waiting.len() - urgent.min(LOOKUPS_IN_A_PASS / 2));
    waiting.sort_by_key(|&(_, since, _)| since);
    waiting.truncate(LOOKUPS_IN_A_PASS - turns.len());
    turns.extend(waiting);
    turns
}

fn info_hash(feed: DiscoveryKey) -> mainline::Id {
    std::array::from_fn::<_, 20, _>(|at| feed.0[at]).into()
}
