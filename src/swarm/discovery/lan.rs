//! Finds the peers of feeds among the nodes on the same network.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, OnceCell, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::learn::Discovery;
use super::mdns::{self, Neighbours};
use super::seek::seek;
use crate::error::{Error, ErrorKind, Result};
use crate::home::Replica;
use crate::swarm::local::LocalNode;
use crate::swarm::sessions::Sessions;

/// Multicast DNS asks at once, after one second and after three.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(4);
/// Feeds without a peer are sought at intervals that grow from the first to the last.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LAST_RETRY: Duration = Duration::from_secs(20);
/// A feed's peers may all lack what a node has that got the feed later.
const SEEK_ALL_INTERVAL: Duration = Duration::from_secs(5 * 60);
/// Changes that come together are handled together.
const BETWEEN_ROUNDS: Duration = Duration::from_millis(250);

pub(crate) struct Lan {
    local: Arc<LocalNode>,
    sessions: Arc<Sessions>,
    discovery: Arc<Discovery>,
    neighbours: OnceCell<watch::Receiver<Neighbours>>,
    feeds_changed: Notify,
}

impl Lan {
    pub fn new(
        local: Arc<LocalNode>,
        sessions: Arc<Sessions>,
        discovery: Arc<Discovery>,
    ) -> Arc<Self> {
        let (neighbours, feeds_changed) = Default::default();
        Arc::new(Self { local, sessions, discovery, neighbours, feeds_changed })
    }

    pub fn note_changed_feeds(&self) {
        self.feeds_changed.notify_one();
    }

    /// Starts multicast DNS, unless that is done.
    pub async fn join(&self) -> Result<()> {
        self.neighbours().await.map(drop)
    }

    /// Waits a few seconds for a node that has the feed. The error says why none was found.
    pub async fn look_up(self: &Arc<Self>, replica: &Arc<Replica>) -> Result<(), String> {
        let mut neighbours = self.neighbours().await.map_err(|error| error.to_string())?;
        let (mut asked, mut questions) = (Neighbours::new(), JoinSet::new());
        let search = async {
            loop {
                for addresses in take_new(&mut neighbours, &mut asked) {
                    questions.spawn(self.clone().ask(addresses, [replica.clone()].into()));
                }
                tokio::select! {
                    Some(found) = questions.join_next() => if found.unwrap_or(false) { return true },
                    changed = neighbours.changed() => if changed.is_err() { return false },
                }
            }
        };
        match timeout(LOOKUP_TIMEOUT, search).await {
            Ok(true) => Ok(()),
            _ if asked.is_empty() => {
                Err("no other node on this network has `discovery.lan` on".into())
            }
            _ => Err("no node on this network shares it".into()),
        }
    }

    /// Asks each new node for every subscribed feed, and all nodes for those that have no peer.
    pub async fn run(self: Arc<Self>) {
        let Ok(mut neighbours) = self.neighbours().await else { return };
        let (mut asked, mut asked_since, mut retry) =
            (Neighbours::new(), Instant::now(), FIRST_RETRY);
        loop {
            if asked_since.elapsed() >= SEEK_ALL_INTERVAL {
                (asked, asked_since) = (Neighbours::new(), Instant::now());
            }
            let mut wanted = self.sessions.lock().replicas();
            wanted.retain(|replica| replica.is_kept() && !replica.store().is_writable());
            let lonely = wanted.iter().filter(|replica| !self.sessions.is_shared(replica.id()));
            let lonely: Arc<[_]> = lonely.cloned().collect();
            let (wanted, new) = (Arc::<[_]>::from(wanted), take_new(&mut neighbours, &mut asked));

            let mut questions = JoinSet::new();
            for addresses in asked.values() {
                let sought = if new.contains(addresses) { &wanted } else { &lonely };
                questions.spawn(self.clone().ask(addresses.clone(), sought.clone()));
            }
            drop((wanted, lonely));
            questions.join_all().await;
            sleep(BETWEEN_ROUNDS).await;
            retry = tokio::select! {
                Ok(()) = neighbours.changed() => FIRST_RETRY,
                () = self.feeds_changed.notified() => FIRST_RETRY,
                () = sleep(retry) => LAST_RETRY.min(retry * 2),
            };
        }
    }

    /// Returns whether the node has any of `sought`.
    async fn ask(self: Arc<Self>, addresses: Vec<SocketAddr>, sought: Arc<[Arc<Replica>]>) -> bool {
        if sought.is_empty() {
            return false;
        }
        let Ok((peer, found)) = seek(&self.local, &addresses, &sought).await else { return false };
        found.iter().for_each(|replica| self.discovery.learn(replica, vec![peer.clone()]));
        !found.is_empty()
    }

    async fn neighbours(&self) -> Result<watch::Receiver<Neighbours>> {
        let started = self.neighbours.get_or_try_init(async || mdns::start(&self.local)).await;
        started.cloned().map_err(|error| {
            Error::new(ErrorKind::Io, format_args!("cannot start multicast DNS: {error}"))
        })
    }
}

/// The nodes that have come or moved since `known` was last brought up to date, which this does.
fn take_new(
    neighbours: &mut watch::Receiver<Neighbours>,
    known: &mut Neighbours,
) -> Vec<Vec<SocketAddr>> {
    let before = std::mem::replace(known, neighbours.borrow_and_update().clone());
    let new = known.iter().filter(|&(name, addresses)| before.get(name) != Some(addresses));
    new.map(|(_, addresses)| addresses.clone()).collect()
}
