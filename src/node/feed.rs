//! The handle to one feed. Its other methods are in the modules named after what they do.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::catalog::{Entry, is_provisional};
use super::demand::Demand;
use super::record::Record;
use super::replica::Replica;
use super::swarm::Swarm;
use super::{FeedInfo, Node};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::Key;
use crate::merkle::HashKind;
use crate::names::{Address, FeedRef, Link, NodeId, PeerAddr, Target};
use crate::trees::versions::FeedKind;

/// A signed, append-only sequence of blocks, and the peers to fetch it from.
///
/// Get one from [`Node::create`], [`Node::feed`] or [`Node::subscribe`]. Clones are cheap.
#[derive(Clone)]
pub struct Feed {
    pub(super) replica: Arc<Replica>,
    /// The peers that were named with the feed.
    pub(super) peers: Vec<PeerAddr>,
    pub(super) timeout: Option<Duration>,
    lease: Arc<Lease>,
}

/// Keeps a provisional feed in the home.
struct Lease {
    node: Node,
    entry: Arc<Entry>,
}

impl Feed {
    /// The feed's public key.
    pub fn key(&self) -> Key {
        self.replica.store.key()
    }

    /// Sets how long a call waits for peers without making progress.
    ///
    /// Without this a call waits 30 seconds, and [`Feed::follow`] waits forever. But if no peer
    /// has answered at all, it gives up once all have refused the feed or 10 seconds have passed.
    #[must_use]
    pub fn with_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// What this node holds and knows of the feed right now. No peer is asked.
    pub fn info(&self) -> FeedInfo {
        FeedInfo::of(&self.replica)
    }

    /// Fetches the newest head from the feed's peers. Fails if none answers.
    pub async fn refresh(&self) -> Result<()> {
        Demand::with_fresh_heads(self).head().await.map_err(self.failed("fetch the head of"))
    }

    /// A link with which others can fetch the feed from this node.
    ///
    /// It names the config's `advertise` addresses, or else the listening address. For a
    /// wildcard address, that is the first interface that is up.
    pub fn link(&self) -> Link {
        let swarm = self.swarm();
        if !swarm.config().advertise.is_empty() {
            return Link::new(self.key(), swarm.config().advertise.clone());
        }
        let address = match swarm.endpoint.local_addr().or(swarm.config().listen.literal()) {
            Some(address) if address.ip().is_unspecified() => {
                SocketAddr::new(own_ip(address.is_ipv6()), address.port()).into()
            }
            Some(address) => Address::from(address),
            None => swarm.config().listen.clone(),
        };
        Link::new(self.key(), Some(address).filter(Address::has_port))
    }

    /// Shares this feed only with the nodes in `allowed`, or with any node if that is empty.
    /// The list is kept in the home, and applies at once.
    pub async fn allow(&self, allowed: Vec<NodeId>) -> Result<()> {
        if self
            .replica
            .settings
            .declared
            .lock()
            .as_ref()
            .is_some_and(|declared| !declared.allow.is_empty())
        {
            let message = format!(
                "the config has an `allow` list for feed {}; change it there",
                self.replica.label()
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        self.update(None, |record| record.allow = allowed).await
    }

    /// With `may_create`, an unknown key gets an empty feed to fetch into.
    pub(super) async fn open(node: &Node, feed: FeedRef, may_create: bool) -> Result<Self> {
        let catalog = &node.catalog;
        loop {
            let entry = match (catalog.find(&feed.target), &feed.target) {
                (Err(_), &Target::Key(key)) if may_create => {
                    let staged =
                        catalog.stage(key, None, HashKind::default(), FeedKind::Log).await?;
                    match catalog.install(staged, key, Record::default()).await {
                        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                            return Err(error);
                        }
                        _ => continue,
                    }
                }
                (found, _) => found?,
            };
            entry.users.fetch_add(1, SeqCst);
            let lease = Arc::new(Lease { node: node.clone(), entry });
            match catalog.open(&lease.entry).await {
                Ok(replica) => {
                    return Ok(Self { replica, peers: feed.peers, timeout: None, lease });
                }
                // It was being removed just now.
                Err(_)
                    if !catalog
                        .find(&feed.target)
                        .is_ok_and(|entry| Arc::ptr_eq(&entry, &lease.entry)) => {}
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn swarm(&self) -> &Arc<Swarm> {
        &self.lease.node.catalog.swarm
    }

    /// The peers that were named with the feed, in its subscription and in the config, and those
    /// that were learned.
    pub(super) fn all_peers(&self) -> Vec<PeerAddr> {
        [self.peers.clone(), self.swarm().known_peers(&self.replica)].concat()
    }

    /// Asks the DHT, if it is on and no peer is known.
    pub(super) async fn find_peers(&self) {
        if self.all_peers().is_empty() && !self.replica.store.is_writable() {
            self.swarm().look_up(&self.replica).await;
        }
    }

    /// Runs `work` on the feed's files, off the reactor.
    pub(super) async fn run<T: Send + 'static, E: Into<Error>>(
        &self,
        work: impl FnOnce(&Replica) -> Result<T, E> + Send + 'static,
    ) -> Result<T> {
        self.swarm().run(&self.replica, |replica| work(replica).map_err(Into::into)).await?
    }

    pub(super) async fn update(
        &self,
        name: Option<String>,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<()> {
        self.lease.node.catalog.update(self.lease.entry.clone(), name, change).await
    }

    /// For `map_err`: "cannot `action` feed NAME: cause".
    pub(super) fn failed(&self, action: &'static str) -> impl FnOnce(Error) -> Error + '_ {
        move |error| error.context(format_args!("cannot {action} feed {}", self.replica.label()))
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Feed").field(&self.replica.label()).finish()
    }
}

impl From<&Feed> for FeedRef {
    fn from(feed: &Feed) -> Self {
        Self::from(feed.key()).with_peers(feed.peers.clone())
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.entry.users.fetch_sub(1, SeqCst) == 1 && self.entry.settings.is_anonymous() {
            let (catalog, entry) = (self.node.catalog.clone(), self.entry.clone());
            self.node.catalog.swarm.tasks.spawn(async move {
                if catalog.open(&entry).await.is_ok_and(|replica| is_provisional(&replica)) {
                    _ = catalog.remove(entry, true).await;
                }
            });
        }
    }
}

fn own_ip(allow_ipv6: bool) -> IpAddr {
    let interfaces = if_addrs::get_if_addrs().unwrap_or_default().into_iter();
    let usable = interfaces.filter(|interface| {
        interface.is_oper_up() && !interface.is_loopback() && !interface.is_link_local()
    });
    let ips = usable.map(|interface| interface.ip()).filter(|ip| allow_ipv6 || ip.is_ipv4());
    ips.min_by_key(IpAddr::is_ipv6).unwrap_or(Ipv4Addr::LOCALHOST.into())
}
