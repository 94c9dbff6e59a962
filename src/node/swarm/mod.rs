//! Connects the scheduler to real peers and real disks.
//!
//! All shared state is behind one lock, which is never held across I/O. Whoever changes it
//! through [`Swarm::with`] also starts the work that the scheduler then asks for.

mod ask;
mod dial;
mod inbound;
mod listen;
mod session;
mod share;
mod transfer;
mod upkeep;

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

pub(super) use dial::{SourceState, Sources};

use self::dial::Dial;
use self::session::Session;
use super::replica::Replica;
use super::tasks::Tasks;
use super::{Config, Error, Result};
use crate::feed::Summary;
use crate::merkle::{DiscoveryKey, random};
use crate::net::{Endpoint, Goodbye, NodeId, PeerAddr};
use crate::replication::{Action, PeerId, Reputation, RequestId, Scheduler, Want, WantId};

/// What a subscription or a writer wants, and what is wanted back after damage.
const STANDING_WANT: WantId = WantId(0);
const HEALING_WANT: WantId = WantId(1);

pub(super) struct Swarm {
    pub id: NodeId,
    pub endpoint: Endpoint,
    pub tasks: Tasks,
    pub config: Config,
    /// Tells this process from another with the same identity.
    instance: u64,
    next_id: AtomicU64,
    /// Wakes the timer task for an earlier deadline.
    alarm: Notify,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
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
            config,
            instance: u64::from_be_bytes(random()),
            next_id: AtomicU64::new(2),
            alarm: Notify::new(),
            state: Mutex::default(),
        });
        swarm.tasks.spawn(swarm.clone().run_timers());
        swarm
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

    /// Applies a feed's settings: what it wants, its size cap, and who may have it.
    pub fn apply_settings(self: &Arc<Self>, replica: &Replica) {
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
                    state.requests.remove(&id).iter().for_each(CancellationToken::cancel)
                }
                Action::Announce(peer) => state
                    .sessions
                    .get(&peer)
                    .iter()
                    .for_each(|session| session.peer.wake.notify_one()),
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
