//! One connection to a peer, from its admission to its end.

use std::collections::{HashMap, VecDeque};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::inspect::Flow;
use super::share::Share;
use super::{State, Swarm};
use crate::feed::News;
use crate::keys::DiscoveryKey;
use crate::net::{Connection, Control, Goodbye, NetError, Update};
use crate::replication::{BAN, PeerId};
use crate::trees::versions::FeedKind;

/// A connection that has had no use for this long, and no longer than twice that, is closed.
const IDLE: Duration = Duration::from_secs(30);
const AGENT: &str = concat!("feedmesh/", env!("CARGO_PKG_VERSION"));

/// The part of a session that its tasks use without the lock.
pub(crate) struct Peer {
    pub id: PeerId,
    pub connection: Connection,
    /// Wakes the task that writes control messages.
    pub wake: Notify,
    pub large_answers: Semaphore,
    pub requests_served: AtomicU64,
    pub bytes_served: AtomicU64,
    /// Cancelled once the session is gone from the state. `reason` is then set.
    pub ended: CancellationToken,
    pub reason: OnceLock<NetError>,
}

pub(super) struct Session {
    pub peer: Arc<Peer>,
    pub since: Instant,
    /// The peer's instance and agent, once it has said hello.
    pub hello: Option<(u64, String)>,
    pub shares: HashMap<DiscoveryKey, Share>,
    /// For each feed whose peers may be told of this one, the port that it listens on.
    pub listed: HashMap<DiscoveryKey, u16>,
    pub flows: HashMap<DiscoveryKey, Flow>,
    pub outbox: VecDeque<Control>,
    /// Whether the peer has asked for a feed since the last look for idleness.
    pub was_used: bool,
}

impl Peer {
    /// Names the peer in the log: the start of its identity.
    pub fn label(&self) -> String {
        format!("{:.16}", self.connection.id())
    }

    pub fn dismiss(&self, goodbye: Goodbye) {
        _ = self.reason.set(NetError::Dismissed(goodbye));
        self.connection.close(goodbye);
    }
}

impl Swarm {
    /// Starts a session, if the peer is welcome.
    pub(super) fn admit(self: &Arc<Self>, connection: Connection) -> Result<Arc<Peer>, Goodbye> {
        let peer = Arc::new(Peer {
            id: PeerId(self.next_id.fetch_add(1, Relaxed)),
            connection,
            wake: Notify::new(),
            large_answers: Semaphore::new(1),
            requests_served: AtomicU64::new(0),
            bytes_served: AtomicU64::new(0),
            ended: CancellationToken::new(),
            reason: OnceLock::new(),
        });
        let admitted = self.with(|state| {
            let id = peer.connection.id();
            if state.is_leaving {
                return Err(Goodbye::Shutdown);
            }
            if !self.config().admits(id) {
                return Err(Goodbye::NotAllowed);
            }
            if state.reputation.is_shut_out(id, Instant::now().into_std()) {
                return Err(Goodbye::ShutOut);
            }
            if !peer.connection.is_outbound() {
                state.make_room(&peer, self.config().network.max_connections.get())?;
            }
            let outbox = [Control::Hello { instance: self.instance, agent: AGENT.into() }].into();
            let session = Session {
                peer: peer.clone(),
                since: Instant::now(),
                hello: None,
                shares: HashMap::new(),
                listed: HashMap::new(),
                flows: HashMap::new(),
                outbox,
                was_used: false,
            };
            state.sessions.insert(peer.id, session);
            Ok(())
        });
        admitted.inspect_err(|&goodbye| peer.dismiss(goodbye))?;
        self.tasks.spawn(self.clone().run_session(peer.clone()));
        Ok(peer)
    }

    /// Holds something that did not verify against a peer, and shuts it out after repeats.
    pub(super) fn record_fault(self: &Arc<Self>, peer: &Peer, asked: Instant) {
        let id = peer.connection.id();
        let is_newly_out = self.with(|state| {
            let (asked, now) = (asked.into_std(), Instant::now().into_std());
            let is_newly_out = !state.reputation.is_shut_out(id, now)
                && state.reputation.record_fault(id, asked, now);
            let sessions = state
                .sessions
                .values()
                .filter(|session| is_newly_out && session.peer.connection.id() == id);
            sessions.for_each(|session| session.peer.dismiss(Goodbye::ShutOut));
            is_newly_out
        });
        if is_newly_out {
            warn!(
                peer = peer.label(),
                address = %peer.connection.address(),
                seconds = BAN.as_secs(),
                "peer shut out"
            );
        }
    }

    /// Ends a session whose peer broke the protocol, and tells the peer how.
    pub(super) fn punish(self: &Arc<Self>, peer: &Peer, violation: NetError) {
        peer.connection.close_with(Goodbye::Protocol, &violation.to_string());
        _ = peer.reason.set(violation);
        self.record_fault(peer, Instant::now());
    }

    async fn run_session(self: Arc<Self>, peer: Arc<Peer>) {
        let error = tokio::select! {
            Err(error) = self.read_control(&peer) => error,
            Err(error) = self.write_control(&peer) => error,
            Err(error) = self.serve(&peer) => error,
            () = self.wait_until_idle(&peer) => NetError::Dismissed(Goodbye::Idle),
        };
        match error {
            error if error.is_violation() => self.punish(&peer, error),
            NetError::Dismissed(goodbye) => peer.dismiss(goodbye),
            error => {
                peer.connection.close_with(Goodbye::Protocol, &error.to_string());
                _ = peer.reason.set(error);
            }
        }
        let session = self.with(|state| state.end_session(peer.id));
        if let (Some(Session { hello: Some(_), .. }), Some(reason)) = (session, peer.reason.get()) {
            info!(
                peer = peer.label(),
                address = %peer.connection.address(),
                reason = reason.to_string(),
                "peer left"
            );
        }
        peer.ended.cancel();
    }

    async fn write_control(self: &Arc<Self>, peer: &Peer) -> Result<(), NetError> {
        let mut stream = peer.connection.open_control().await?;
        loop {
            match self.next_control(peer).await {
                Some(message) => stream.control(&message).await?,
                None => peer.wake.notified().await,
            }
        }
    }

    /// The outbox goes first, so that a feed's `Open` precedes its updates.
    async fn next_control(self: &Arc<Self>, peer: &Peer) -> Option<Control> {
        let (announcement, replica) = {
            let mut state = self.state.lock();
            if let Some(message) = state.sessions.get_mut(&peer.id)?.outbox.pop_front() {
                return Some(message);
            }
            let announcement = state.scheduler.poll_announcement(peer.id)?;
            let replica = state.replica(announcement.feed)?;
            (announcement, replica)
        };
        // Block 0 tells even a sparse copy that the feed is a map or a folder.
        let has_header = announcement.head_since == Some(0)
            && replica.kind().is_some_and(|kind| kind != FeedKind::Log);
        // Past the rate limit the peer must ask for the blocks, and wait its turn.
        let push = announcement.push.filter(|_| !self.upload.is_overdrawn());
        let push = push.or(has_header.then_some(0..1));
        let news = match announcement.head_since {
            Some(since) => match replica.store.news_at_hand(since, push.clone()) {
                Some(news) => news,
                None => {
                    let read = self.run(&replica, move |replica| replica.store.news(since, push));
                    read.await.unwrap_or_default()
                }
            },
            None => News::default(),
        };
        if let Some(bytes) = news.push.as_ref().map(|push| push.blocks.data().len() as u64) {
            self.upload.charge(bytes);
            self.count_served(peer, replica.id, bytes);
        }
        let (gained, lost) = (announcement.gained, announcement.lost);
        Some(Control::Update(Box::new(Update {
            feed: replica.id,
            news,
            gained,
            lost,
            follow: announcement.follow,
            durable: announcement.durable,
        })))
    }

    async fn wait_until_idle(&self, peer: &Peer) {
        let mut was_idle = true;
        loop {
            tokio::time::sleep(IDLE).await;
            let mut state = self.state.lock();
            let Some(session) = state.sessions.get_mut(&peer.id) else { return };
            let is_idle = !std::mem::take(&mut session.was_used) && session.shares.is_empty();
            if is_idle && was_idle {
                return;
            }
            was_idle = is_idle;
        }
    }
}

impl State {
    pub(super) fn end_session(&mut self, peer: PeerId) -> Option<Session> {
        self.scheduler.handle_disconnect(peer);
        let session = self.sessions.remove(&peer)?;
        session.shares.keys().for_each(|&feed| self.notify(feed));
        Some(session)
    }
}
