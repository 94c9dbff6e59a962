//! Keeps a connection to each address that some feed is wanted from, and offers it those feeds.
//!
//! Feeds are offered only to addresses that were named for them. Offering one to whoever
//! connects would tell a stranger what this node holds.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{Instant, timeout};
use tracing::warn;

use super::session::Peer;
use super::share::Share;
use super::{State, Swarm};
use crate::keys::DiscoveryKey;
use crate::names::{NodeId, PeerAddr};
use crate::net::{Goodbye, NetError};
use crate::replication::PeerId;

const FIRST_RETRY: Duration = Duration::from_millis(100);
/// The wait grows to a tenth of the time that the peer has been away, within these bounds.
const RETRY_CAP: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(20)];
/// A session that lasted this long ends the backoff.
const HEALTHY_SESSION: Duration = Duration::from_secs(2);

pub(super) struct Dial {
    /// For each feed, the number of [`Sources`] that name this address.
    pub feeds: HashMap<DiscoveryKey, usize>,
    pub peer: Option<PeerId>,
    /// Why there is no connection.
    pub error: Option<String>,
    pub wake: Arc<Notify>,
}

/// Addresses that a feed is wanted from, for as long as this lives.
pub(crate) struct Sources {
    /// Weak, since the swarm holds each feed and a feed its standing sources.
    swarm: Weak<Swarm>,
    feed: DiscoveryKey,
    addresses: Vec<PeerAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum SourceState {
    Pending,
    /// The peer has told us its head.
    Heard,
    Refused,
    Unreachable(String),
}

struct Backoff {
    since: Instant,
    delay: Duration,
}

impl Swarm {
    /// With `confirm`, peers that told us their head earlier are asked for it again.
    pub fn sources(
        self: &Arc<Self>,
        feed: DiscoveryKey,
        mut addresses: Vec<PeerAddr>,
        confirm: bool,
    ) -> Sources {
        addresses.sort();
        addresses.dedup();
        self.with(|state| {
            for address in &addresses {
                let dial = state.dials.entry(address.clone()).or_insert_with(|| {
                    let wake = Arc::new(Notify::new());
                    self.tasks.spawn(self.clone().run_dial(address.clone(), wake.clone()));
                    Dial { feeds: HashMap::new(), peer: None, error: None, wake }
                });
                let is_new_feed = !dial.feeds.contains_key(&feed);
                *dial.feeds.entry(feed).or_default() += 1;
                // Someone is waiting now, so a backoff is cut short.
                if dial.peer.is_some() || (is_new_feed || confirm) && dial.error.take().is_some() {
                    dial.wake.notify_one();
                }
                match dial.peer.map(|peer| (peer, state.share(peer, feed))) {
                    Some((peer, Some(Share::Heard))) if confirm => {
                        self.confirm_head(state, peer, feed)
                    }
                    Some((peer, None | Some(Share::Refused))) => state.offer(peer, feed),
                    _ => {}
                }
            }
        });
        Sources { swarm: Arc::downgrade(self), feed, addresses }
    }

    async fn run_dial(self: Arc<Self>, address: PeerAddr, wake: Arc<Notify>) {
        let mut backoff = Backoff::new();
        let (mut twin, mut logged) = (None, None);
        while self.with(|state| state.keep_dial(&address)) {
            let error = match self.reach(&address, twin.take()).await {
                Ok(peer) => {
                    let began = Instant::now();
                    self.attend(&address, &peer, &wake).await;
                    if began.elapsed() >= HEALTHY_SESSION {
                        (backoff, logged) = (Backoff::new(), None);
                    }
                    match peer.reason.get() {
                        None => continue,
                        Some(
                            NetError::Dismissed(Goodbye::Duplicate)
                            | NetError::Goodbye(Goodbye::Duplicate),
                        ) => {
                            twin = Some(peer.connection.id());
                            (peer.connection.id() == self.id)
                                .then(|| "that is this node's own address".to_owned())
                        }
                        Some(reason) => Some(reason.to_string()),
                    }
                }
                Err(error) => Some(error.to_string()),
            };
            // "peer left" has told why a healthy session ended.
            let is_news = error.is_some() && error != logged && backoff.delay > FIRST_RETRY;
            if self.is_serving() && is_news && !self.state.lock().is_leaving {
                warn!(address = %address, reason = error, "peer unreachable");
                logged.clone_from(&error);
            }
            self.with(|state| state.set_dial(&address, None, error));
            _ = timeout(backoff.next(), wake.notified()).await;
        }
    }

    /// Finds a session with the node at `address`, or with `twin`, or else makes one.
    pub async fn reach(
        self: &Arc<Self>,
        address: &PeerAddr,
        twin: Option<NodeId>,
    ) -> Result<Arc<Peer>, NetError> {
        let resolved = address.address.resolve().await?;
        let existing =
            self.state.lock().sessions.values().rev().map(|session| session.peer.clone()).find(
                |peer| {
                    let connection = &peer.connection;
                    let is_there = twin.or(address.id) == Some(connection.id())
                        || resolved.contains(&connection.address());
                    is_there
                        && !connection.is_closed()
                        && address.id.is_none_or(|id| id == connection.id())
                },
            );
        match existing {
            Some(peer) => Ok(peer),
            None => self
                .admit(self.endpoint.connect(address, &resolved).await?)
                .map_err(NetError::Dismissed),
        }
    }

    /// Offers the dial's feeds until the session ends or no feed is left.
    async fn attend(self: &Arc<Self>, address: &PeerAddr, peer: &Peer, wake: &Notify) {
        self.with(|state| {
            state.set_dial(address, Some(peer.id), None);
            state.offer_all(address, peer.id);
        });
        let mut backoff = Backoff::new();
        let (mut retry_at, mut logged) = (None, 0);
        loop {
            let (is_wanted, unshared) = {
                let state = self.state.lock();
                (
                    state.dials.get(address).is_some_and(|dial| !dial.feeds.is_empty()),
                    state.unshared(address, peer.id),
                )
            };
            if !is_wanted {
                return self.with(|state| state.set_dial(address, None, None));
            }
            match unshared.is_empty() {
                true => (backoff, retry_at, logged) = (Backoff::new(), None, 0),
                false => {
                    _ = retry_at
                        .get_or_insert_with(|| Instant::now() + backoff.next().max(RETRY_CAP[0]))
                }
            }
            // While a retry is due anyway, a burst of refusals need not wake us for each.
            let pause = async {
                match retry_at {
                    Some(at) => tokio::time::sleep_until(at).await,
                    None => wake.notified().await,
                }
            };
            if peer.ended.run_until_cancelled(pause).await.is_none() {
                return;
            }
            if retry_at.take().is_some() {
                let refused = self.with(|state| state.offer_all(address, peer.id));
                if self.is_serving() && refused.len() > logged {
                    warn!(
                        peer = peer.label(),
                        address = %address,
                        feed = refused[0],
                        feeds = refused.len(),
                        "peer does not share a feed"
                    );
                }
                logged = refused.len();
            }
        }
    }
}

impl State {
    /// Removes a dial that has no feeds. Returns whether it is kept.
    fn keep_dial(&mut self, address: &PeerAddr) -> bool {
        let is_wanted =
            !self.is_leaving && self.dials.get(address).is_some_and(|dial| !dial.feeds.is_empty());
        if !is_wanted {
            self.dials.remove(address);
        }
        is_wanted
    }

    fn set_dial(&mut self, address: &PeerAddr, peer: Option<PeerId>, error: Option<String>) {
        let Some(dial) = self.dials.get_mut(address) else { return };
        (dial.peer, dial.error) = (peer, error);
        let feeds: Vec<_> = dial.feeds.keys().copied().collect();
        feeds.into_iter().for_each(|feed| self.notify(feed));
    }

    fn unshared(&self, address: &PeerAddr, peer: PeerId) -> Vec<DiscoveryKey> {
        let feeds = self.dials.get(address).into_iter().flat_map(|dial| dial.feeds.keys().copied());
        feeds.filter(|&feed| !self.share(peer, feed).is_some_and(Share::is_open)).collect()
    }

    /// Returns the labels of the feeds that the peer had refused.
    fn offer_all(&mut self, address: &PeerAddr, peer: PeerId) -> Vec<String> {
        let mut refused = Vec::new();
        // Offers that are still queued are not made twice.
        let is_backed_up = self.sessions.get(&peer).is_some_and(|session| session.outbox.len() > 1);
        for feed in self.unshared(address, peer) {
            let share = self.share(peer, feed);
            if share == Some(Share::Refused) {
                refused.extend(self.replica(feed).map(|replica| replica.label()));
            }
            if share.is_none() || !is_backed_up {
                self.offer(peer, feed);
            }
        }
        refused
    }
}

impl Sources {
    pub fn addresses(&self) -> &[PeerAddr] {
        &self.addresses
    }

    pub fn states(&self) -> Vec<SourceState> {
        let Some(swarm) = self.swarm.upgrade() else { return Vec::new() };
        let state = swarm.state.lock();
        let state_of = |address| match state.dials.get(address) {
            Some(Dial { peer: Some(peer), .. }) => match state.share(*peer, self.feed) {
                Some(Share::Heard) => SourceState::Heard,
                Some(Share::Refused) => SourceState::Refused,
                _ => SourceState::Pending,
            },
            Some(Dial { error: Some(error), .. }) => SourceState::Unreachable(error.clone()),
            _ => SourceState::Pending,
        };
        self.addresses.iter().map(state_of).collect()
    }
}

impl Drop for Sources {
    fn drop(&mut self) {
        let (Some(swarm), feed) = (self.swarm.upgrade(), self.feed) else { return };
        swarm.with(|state| {
            for address in &self.addresses {
                let Some(dial) = state.dials.get_mut(address) else { continue };
                match dial.feeds.get_mut(&feed) {
                    Some(count @ 2..) => *count -= 1,
                    _ => _ = dial.feeds.remove(&feed),
                }
                if dial.feeds.is_empty() {
                    dial.wake.notify_one();
                }
                let Some(peer) = dial.peer else { continue };
                if !state
                    .dials
                    .values()
                    .any(|dial| dial.peer == Some(peer) && dial.feeds.contains_key(&feed))
                {
                    state.stop_sharing(peer, feed);
                }
            }
        });
    }
}

impl Backoff {
    fn new() -> Self {
        Self { since: Instant::now(), delay: FIRST_RETRY }
    }

    /// With jitter, so that the peers of a restarted node do not all return at once.
    fn next(&mut self) -> Duration {
        let cap = (self.since.elapsed() / 10).clamp(RETRY_CAP[0], RETRY_CAP[1]);
        let next = cap.min(self.delay * 2);
        std::mem::replace(&mut self.delay, next).mul_f64(0.5 + fastrand::f64() / 2.0)
    }
}
