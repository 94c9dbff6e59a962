//! Connects the scheduler to real peers and real disks.
//!
//! All shared state is behind one lock, which is never held across I/O. Whoever changes it
//! through [`Swarm::with`] also starts the work that the scheduler then asks for.

mod ask;
mod dial;
mod discover;
mod inbound;
mod inspect;
mod listen;
mod session;
mod share;
mod transfer;
mod upkeep;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use self::dial::Dial;
use self::session::Session;
use super::record::Settings;
use super::replica::Replica;
use super::tasks::Tasks;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::feed::Summary;
use crate::keys::{DiscoveryKey, random};
use crate::names::{NodeId, PeerAddr};
use crate::net::{Endpoint, Goodbye, Limiter};
use crate::replication::{Action, PeerId, Reputation, RequestId, Scheduler, Want, WantId};

pub(super) use dial::{SourceState, Sources};

/// What a subscription or a writer wants, and what is wanted back after damage.
const STANDING_WANT: WantId = WantId(0);
const HEALING_WANT: WantId = WantId(1);

pub(super) struct Swarm {
    pub id: NodeId,
    pub endpoint: Endpoint,
    pub tasks: Tasks,
    pub totals: Totals,
    config: Mutex<Arc<Config>>,
    /// One large answer is hashed on each core. More would only keep small work waiting.
    bulk: Semaphore,
    upload: Limiter,
    download: Limiter,
    dht: OnceCell<(mainline::async_dht::AsyncDht, std::net::IpAddr)>,
    /// Wakes the DHT's task for a feed that it may have to announce.
    feeds_changed: Notify,
    /// Tells this process from another with the same identity.
    instance: u64,
    next_id: AtomicU64,
    /// Wakes the timer task for an earlier deadline.
    alarm: Notify,
    state: Mutex<State>,
}

/// Counts since the start.
#[derive(Default)]
pub(super) struct Totals {
    pub fetched: AtomicU64,
    pub served: AtomicU64,
    pub rejected: AtomicU64,
}

#[derive(Default)]
struct State {
    /// The port that other peers may be told to dial, or 0.
    listed_port: u16,
    scheduler: Scheduler,
    reputation: Reputation<NodeId>,
    feeds: HashMap<DiscoveryKey, Tracked>,
    sessions: BTreeMap<PeerId, Session>,
    dials: BTreeMap<PeerAddr, Dial>,
    requests: HashMap<RequestId, CancellationToken>,
    /// When the timer task wakes next.
    alarm_at: Option<std::time::Instant>,
    is_leaving: bool,
}

/// An open feed, and the state that the scheduler was last told of.
struct Tracked {
    replica: Arc<Replica>,
    summary: Summary,
}

/// A reader's want. Dropping it withdraws the want.
pub(super) struct Wanting {
    swarm: Arc<Swarm>,
    feed: DiscoveryKey,
    id: WantId,
}

impl Swarm {
    pub fn start(id: NodeId, endpoint: Endpoint, tasks: Tasks, config: Config) -> Arc<Self> {
        let swarm = Arc::new(Self {
            id,
            endpoint,
            tasks,
            totals: Totals::default(),
            config: Mutex::default(),
            bulk: Semaphore::new(
                std::thread::available_parallelism().map_or(2, |cores| cores.get().clamp(2, 8)),
            ),
            upload: Limiter::default(),
            download: Limiter::default(),
            dht: OnceCell::new(),
            feeds_changed: Notify::new(),
            instance: u64::from_be_bytes(random()),
            next_id: AtomicU64::new(2),
            alarm: Notify::new(),
            state: Mutex::default(),
        });
        swarm.set_config(config);
        swarm.tasks.spawn(swarm.clone().run_timers());
        swarm
    }

    pub fn config(&self) -> Arc<Config> {
        self.config.lock().clone()
    }

    /// Applies what concerns the whole node. Feeds need [`Self::apply_settings`].
    pub fn set_config(self: &Arc<Self>, config: Config) {
        self.upload.set_rate(config.network.upload_limit);
        self.download.set_rate(config.network.download_limit);
        let config = Arc::new(config);
        *self.config.lock() = config.clone();
        self.with(|state| {
            let listed = self
                .endpoint
                .local_addr()
                .filter(|_| config.discovery.peer_exchange && config.allow.is_empty());
            state.listed_port = listed.map_or(0, |address| address.port());
            let barred = state
                .sessions
                .values()
                .filter(|session| !config.admits(session.peer.connection.id()));
            barred.for_each(|session| session.peer.dismiss(Goodbye::NotAllowed));
        });
    }

    /// The open feeds.
    pub fn replicas(&self) -> Vec<Arc<Replica>> {
        self.state.lock().feeds.values().map(|tracked| tracked.replica.clone()).collect()
    }

    /// The peers of a feed's subscription, and those of the config.
    pub fn named_peers(&self, settings: &Settings) -> Vec<PeerAddr> {
        let subscribed = settings.following().into_iter().flat_map(|following| following.peers);
        subscribed.chain(self.config().peers.iter().cloned()).collect()
    }

    /// The named peers, and those that were learned.
    pub fn known_peers(&self, replica: &Replica) -> Vec<PeerAddr> {
        let discovery = &self.config().discovery;
        let learned = if discovery.peer_exchange || discovery.dht {
            replica.health.lock().peers.clone()
        } else {
            Vec::new()
        };
        [self.named_peers(&replica.settings), learned].concat()
    }

    /// Whether this node follows its subscriptions and accepts connections.
    pub fn is_serving(&self) -> bool {
        self.endpoint.local_addr().is_some()
    }

    /// Says goodbye to every peer, and makes no new connection.
    pub async fn leave(self: &Arc<Self>) {
        self.with(|state| {
            state.is_leaving = true;
            state.sessions.values().for_each(|session| session.peer.dismiss(Goodbye::Shutdown));
        });
        self.endpoint.close().await;
    }

    pub fn add_feed(self: &Arc<Self>, replica: &Arc<Replica>) {
        self.with(|state| {
            let changes = replica.store.take_changes();
            state.scheduler.handle_changes(replica.id, &changes);
            state
                .feeds
                .insert(replica.id, Tracked { replica: replica.clone(), summary: changes.summary });
        });
        self.settle(replica);
    }

    pub fn remove_feed(self: &Arc<Self>, feed: DiscoveryKey) {
        self.with(|state| {
            let peers: Vec<_> = state.sessions.keys().copied().collect();
            peers.into_iter().for_each(|peer| state.stop_sharing(peer, feed));
            state.scheduler.remove_feed(feed);
            state.feeds.remove(&feed);
        });
    }

    /// Applies a feed's settings: what it wants, its size cap, who may have it, and whom to dial.
    pub fn apply_settings(self: &Arc<Self>, replica: &Replica) {
        let mut standing = replica.standing.lock();
        let is_active = self.is_serving() && replica.is_kept() && !replica.closing.is_cancelled();
        replica
            .store
            .set_size_cap(replica.settings.following().and_then(|following| following.max_size));
        let wanted = replica.wanted().filter(|_| self.is_serving());
        self.with(|state| {
            state.scheduler.set_want(replica.id, STANDING_WANT, wanted.map(Want::Background));
            let barred = state
                .sessions
                .iter()
                .filter(|(_, session)| !replica.settings.allows(session.peer.connection.id()));
            let barred: Vec<_> = barred.map(|(&peer, _)| peer).collect();
            barred.into_iter().for_each(|peer| state.stop_sharing(peer, replica.id));
            self.want_damaged(state, replica);
        });
        // The new sources exist before the old are dropped, so connections in both stay open.
        *standing = is_active.then(|| self.sources(replica.id, self.known_peers(replica), false));
        self.feeds_changed.notify_one();
    }

    pub fn want(self: &Arc<Self>, feed: DiscoveryKey, want: Want) -> Wanting {
        let id = WantId(self.next_id.fetch_add(1, Relaxed));
        self.with(|state| state.scheduler.set_want(feed, id, Some(want)));
        Wanting { swarm: self.clone(), feed, id }
    }

    /// Whether any connected peer shares `feed`.
    pub fn is_shared(&self, feed: DiscoveryKey) -> bool {
        !self.state.lock().scheduler.peers_of(feed).is_empty()
    }

    /// Runs `work` on a feed's files off the reactor, then spreads whatever it changed.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        replica: &Arc<Replica>,
        work: impl FnOnce(&Replica) -> T + Send + 'static,
    ) -> Result<T> {
        let is_open = replica.is_open.clone().read_owned().await;
        if !*is_open {
            return Err(Error::closed());
        }
        let (swarm, replica) = (self.clone(), replica.clone());
        let work = move || {
            let result = work(&replica);
            replica.learn_kind();
            swarm.settle(&replica);
            drop(is_open);
            result
        };
        self.tasks.blocking(work).await
    }

    /// Changes the state, then carries out what the scheduler asks for.
    fn with<T>(self: &Arc<Self>, change: impl FnOnce(&mut State) -> T) -> T {
        let state = &mut *self.state.lock();
        let result = change(state);
        while let Some(action) = state.scheduler.poll_action(Instant::now().into_std()) {
            match action {
                Action::Request { id, peer, feed, query } => {
                    self.start_request(state, id, peer, feed, query)
                }
                Action::Cancel(id) => {
                    if let Some(request) = state.requests.remove(&id) {
                        request.cancel();
                    }
                }
                Action::Announce(peer) => {
                    if let Some(session) = state.sessions.get(&peer) {
                        session.peer.wake.notify_one();
                    }
                }
            }
        }
        if let Some(due) = state.scheduler.poll_timeout()
            && state.alarm_at.is_none_or(|at| due < at)
        {
            state.alarm_at = Some(due);
            self.alarm.notify_one();
        }
        result
    }

    async fn run_timers(self: Arc<Self>) {
        loop {
            let due = self.with(|state| {
                state.scheduler.handle_timeout(Instant::now().into_std());
                state.alarm_at = state.scheduler.poll_timeout();
                state.alarm_at
            });
            match due {
                Some(due) => _ = tokio::time::timeout_at(due.into(), self.alarm.notified()).await,
                None => self.alarm.notified().await,
            }
        }
    }
}

impl State {
    fn replica(&self, feed: DiscoveryKey) -> Option<Arc<Replica>> {
        self.feeds.get(&feed).map(|tracked| tracked.replica.clone())
    }

    /// Wakes those who wait for something about `feed`.
    fn notify(&self, feed: DiscoveryKey) {
        if let Some(tracked) = self.feeds.get(&feed) {
            tracked.replica.changed.send_replace(());
        }
    }
}

impl Drop for Wanting {
    fn drop(&mut self) {
        self.swarm.with(|state| state.scheduler.set_want(self.feed, self.id, None));
    }
}
