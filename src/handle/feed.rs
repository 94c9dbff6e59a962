//! The handle to one feed. Its other methods are in the modules named after what they do.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tracing::info;

use super::context::Context;
use crate::config::DiscoveryConfig;
use crate::error::{Error, ErrorKind, Result};
use crate::home::{Catalog, FeedEntry, Record, Replica};
use crate::keys::{Key, SecretKey};
use crate::merkle::HashKind;
use crate::names::{FeedRef, PeerAddr, ReadKey, Target, check_name};
use crate::report::FeedInfo;
use crate::swarm::Swarm;
use crate::tasks::first_ok;
use crate::trees::versions::{FeedKind, Header};

/// A signed, append-only sequence of blocks, and the peers to fetch it from.
///
/// Get one from [`Node::create`](crate::Node::create), [`Node::feed`](crate::Node::feed) or
/// [`Node::subscribe`](crate::Node::subscribe). Clones are cheap.
#[derive(Clone)]
pub struct Feed {
    pub(crate) replica: Arc<Replica>,
    /// The peers that were named with the feed.
    pub(crate) peers: Vec<PeerAddr>,
    /// The read key that came with the feed. Only a subscription stores it.
    pub(crate) read_key: Option<ReadKey>,
    pub(crate) timeout: Option<Duration>,
    /// See [`Self::frugal`].
    pub(super) is_frugal: bool,
    lease: Arc<Lease>,
}

/// Keeps a provisional feed in the home.
struct Lease {
    context: Context,
    entry: Arc<FeedEntry>,
}

/// What to do about a key that the home has no feed for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfMissing {
    Fail,
    /// Adds an empty copy to fetch into.
    AddCopy,
}

impl Feed {
    /// The feed's public key.
    pub fn key(&self) -> Key {
        self.replica.store().key()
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

    /// Makes a handle for reading on behalf of clients that must not be able to burden the node.
    ///
    /// Its lookups, listings and [excerpts](Feed::excerpt) store what they fetch only while the feed
    /// stays well below its size cap, and its disk keeps some room. So a small copy can serve all of
    /// a large feed. They go by the head that is held, and a lookup keeps no old version from being pruned.
    #[must_use]
    pub fn frugal(mut self) -> Self {
        self.is_frugal = true;
        self
    }

    /// What this node holds and knows of the feed right now. No peer is asked.
    pub fn info(&self) -> FeedInfo {
        FeedInfo::of(&self.replica)
    }

    pub(crate) async fn create(
        context: &Context,
        name: &str,
        header: Header,
        hash: HashKind,
    ) -> Result<Self> {
        check_name(name)?;
        let Header { kind, is_encrypted, .. } = header;
        if kind == FeedKind::Unknown {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "a new feed is a log, a map or a folder",
            ));
        }
        let secret = SecretKey::generate();
        let key = secret.key();
        context.catalog.create(key, Some(secret), hash, header, Some(name.to_owned())).await?;
        info!(feed = name, kind = %kind, encrypted = is_encrypted.then_some(true), "feed created");
        Self::open(context, key.into(), IfMissing::Fail).await
    }

    /// A feed of the home, or else an empty copy if there are peers to fetch it from.
    pub(crate) async fn find(context: &Context, feed: FeedRef) -> Result<Self> {
        let if_missing =
            if context.config().can_fetch(&feed) { IfMissing::AddCopy } else { IfMissing::Fail };
        let feed = Self::open(context, feed, if_missing).await?;
        // Without a peer, the empty copy would read as an empty feed.
        if feed.replica.is_provisional()
            && let Err(reason) = Box::pin(feed.find_peers()).await
            && feed.all_peers().is_empty()
        {
            let message = format!("no peer was found for feed {}: {reason}", feed.replica.label());
            return Err(Error::new(ErrorKind::Unavailable, message));
        }
        Ok(feed)
    }

    pub(crate) async fn open(
        context: &Context,
        feed: FeedRef,
        if_missing: IfMissing,
    ) -> Result<Self> {
        let catalog = &context.catalog;
        loop {
            let entry = match (catalog.find(&feed.target), &feed.target) {
                (Err(_), &Target::Key(key)) if if_missing == IfMissing::AddCopy => {
                    match catalog.add_copy(key).await {
                        Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                            return Err(error);
                        }
                        _ => continue,
                    }
                }
                (found, _) => found?,
            };
            entry.add_handle();
            let lease = Arc::new(Lease { context: context.clone(), entry });
            match catalog.open(&lease.entry).await {
                Ok(replica) => {
                    let FeedRef { peers, read_key, .. } = feed;
                    let feed =
                        Self { replica, peers, read_key, timeout: None, is_frugal: false, lease };
                    return feed.check_given_read_key().map(|()| feed);
                }
                // It was being removed just now.
                Err(_) if !catalog.contains(&lease.entry) => {}
                Err(error) => return Err(error),
            }
        }
    }

    fn check_given_read_key(&self) -> Result<()> {
        let Some(given) = self.read_key else { return Ok(()) };
        let is_plain = self.replica.kind().is_some() && !self.replica.is_encrypted();
        let problem = if !given.belongs_to(self.key()) {
            "it is that of another feed"
        } else if is_plain {
            "the feed is not encrypted"
        } else if self.replica.read_key().is_some_and(|own| own != given) {
            "this home has another; if that is the wrong one, remove the copy and subscribe again"
        } else {
            return Ok(());
        };
        let message = format!("the read key for feed {} is wrong: {problem}", self.replica.label());
        Err(Error::new(ErrorKind::ReadKey, message))
    }

    pub(super) fn catalog(&self) -> &Arc<Catalog> {
        &self.lease.context.catalog
    }

    pub(crate) fn swarm(&self) -> &Arc<Swarm> {
        &self.lease.context.swarm
    }

    /// The peers that were named with the feed, in its subscription and in the config, and those
    /// that were learned.
    pub(crate) fn all_peers(&self) -> Vec<PeerAddr> {
        [self.peers.clone(), self.swarm().local.known_peers(&self.replica)].concat()
    }

    /// Asks the local network and the DHT, as far as they are on, unless a peer is connected or is
    /// known and has not failed. The error says why they have found none.
    pub(crate) async fn find_peers(&self) -> Result<(), String> {
        let (swarm, replica, known) = (self.swarm(), &self.replica, self.all_peers());
        let has_hope = swarm.dialler.failed_among(&known).len() < known.len();
        if has_hope || replica.store().is_writable() || swarm.sessions.is_shared(replica.id()) {
            return Ok(());
        }
        let (on_lan, on_dht) = (swarm.lan.look_up(replica), swarm.dht.look_up(replica));
        match swarm.local.config().discovery {
            DiscoveryConfig { lan: true, dht: true, .. } => {
                first_ok(on_lan, on_dht).await.map_err(|(lan, dht)| format!("{lan}, and {dht}"))
            }
            DiscoveryConfig { lan: true, .. } => on_lan.await,
            DiscoveryConfig { dht: true, .. } => on_dht.await,
            _ => Ok(()),
        }
    }

    /// Runs `work` on the feed's files, off the reactor.
    pub(crate) async fn run<T: Send + 'static, E: Into<Error>>(
        &self,
        work: impl FnOnce(&Replica) -> Result<T, E> + Send + 'static,
    ) -> Result<T> {
        self.swarm().upkeep.run(&self.replica, |replica| work(replica).map_err(Into::into)).await?
    }

    pub(crate) async fn update(
        &self,
        name: Option<String>,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<()> {
        self.catalog().update(self.lease.entry.clone(), name, change).await
    }

    /// For `map_err`: "cannot `action` feed NAME: cause".
    pub(crate) fn failed(&self, action: &'static str) -> impl FnOnce(Error) -> Error + '_ {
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
        Self { read_key: feed.read_key, ..Self::from(feed.key()).with_peers(feed.peers.clone()) }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if self.entry.remove_handle() && self.entry.settings().is_anonymous() {
            let (catalog, entry) = (self.context.catalog.clone(), self.entry.clone());
            self.context.tasks().spawn(async move {
                if catalog.open(&entry).await.is_ok_and(|replica| replica.is_provisional()) {
                    _ = catalog.remove_if_unused(entry).await;
                }
            });
        }
    }
}
