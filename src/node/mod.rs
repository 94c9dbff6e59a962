//! The library's front door: a node, its feeds, its subscriptions and its peers.

mod append;
mod catalog;
mod demand;
mod doctor;
mod feed;
mod folder;
mod home;
mod interop;
mod maintain;
mod map;
mod mirror;
mod proof;
mod reader;
mod record;
mod reload;
mod replica;
mod report;
mod story;
mod subscribe;
mod swarm;
mod tasks;
mod versioned;
mod walk;

#[cfg(test)]
mod tests;

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio_util::sync::DropGuard;

use self::catalog::Catalog;
use self::record::Record;
use crate::config::Config;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::SecretKey;
use crate::merkle::HashKind;
use crate::names::{FeedRef, NodeId, check_name};
use crate::trees::versions::FeedKind;

pub use append::Chunking;
pub use feed::Feed;
pub use folder::{Folder, FolderClaim};
pub use map::Map;
pub use proof::{Proven, check_proof};
pub use reader::{Chunk, Reader};
pub use report::{
    FeedInfo, Finding, Imported, PeerInfo, Problem, Progress, SharedFeed, Status, Verified,
};
pub use versioned::Items;

/// A home folder with its feeds, and the connections that replicate them.
///
/// Clones are handles to the same node. A node needs a tokio runtime with I/O and time enabled.
/// Call [`Node::shutdown`] at the end. Merely dropping every handle loses no append, but peers
/// are not told, and the last second of downloads is fetched again.
#[derive(Clone)]
pub struct Node {
    catalog: Arc<Catalog>,
    /// Absent in the handles of the node's own tasks, which must not keep it running.
    _stop: Option<Arc<DropGuard>>,
}

impl Node {
    /// Opens `home`, listens for peers, serves every feed and follows every subscription.
    ///
    /// The home is created if it is missing. Only one node can have it open: others get
    /// [`ErrorKind::HomeInUse`].
    pub async fn start(home: impl AsRef<Path>, config: Config) -> Result<Self> {
        Self::new(home.as_ref(), config, true).await
    }

    /// Opens `home` without listening. The node connects to peers only while a call needs them,
    /// and fetches only what that call lacks.
    pub async fn open(home: impl AsRef<Path>, config: Config) -> Result<Self> {
        Self::new(home.as_ref(), config, false).await
    }

    /// The identity that this node proves to its peers. It is kept in the home.
    pub fn id(&self) -> NodeId {
        self.catalog.swarm.id
    }

    /// The address that the node listens on, if it does.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.catalog.swarm.endpoint.local_addr()
    }

    /// Creates an empty feed with a new key.
    pub async fn create(&self, name: &str, kind: FeedKind, hash: HashKind) -> Result<Feed> {
        check_name(name)?;
        if kind == FeedKind::Unknown {
            return Err(Error::new(
                ErrorKind::InvalidInput,
                "a new feed is a log, a map or a folder",
            ));
        }
        let secret = SecretKey::generate();
        let record = Record { name: Some(name.to_owned()), kind, ..Record::default() };
        let key = secret.key();
        let staged = self.catalog.stage(key, Some(secret), hash, kind).await?;
        self.catalog.install(staged, key, record).await?;
        self.feed(key).await
    }

    /// A handle to a feed in this home, or to one that can be fetched from the peers that are
    /// named with it, are in the config, or are on the DHT if that is switched on.
    ///
    /// What is fetched stays in the home. A feed of which nothing arrives leaves no trace.
    pub async fn feed(&self, feed: impl Into<FeedRef>) -> Result<Feed> {
        let (feed, config) = (feed.into(), self.catalog.swarm.config());
        let may_fetch = !feed.peers.is_empty() || !config.peers.is_empty() || config.discovery.dht;
        let feed = Feed::open(self, feed, may_fetch).await?;
        if catalog::is_provisional(&feed.replica) {
            feed.find_peers().await;
        }
        Ok(feed)
    }

    /// Deletes a feed's files, also those of a damaged feed. A feed with its secret key is
    /// deleted only with `force`, since nobody could append to it again.
    pub async fn remove(&self, feed: impl Into<FeedRef>, force: bool) -> Result<()> {
        let entry = self.catalog.find(&feed.into().target)?;
        let label = entry.settings.label();
        subscribe::check_not_declared(&entry.settings)?;
        if !force && entry.settings.folder.join("secret_key").exists() {
            let message = format!(
                "feed {label} has its secret key, without which nobody can append to it; \
                 use --force to delete it anyway"
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        self.catalog.remove(entry, false).await
    }

    /// Every feed in the home, by name and then by key.
    pub async fn list(&self) -> Vec<FeedInfo> {
        let mut feeds = Vec::new();
        for entry in self.catalog.entries() {
            match self.catalog.open(&entry).await {
                Ok(replica) if catalog::is_provisional(&replica) => {}
                Ok(replica) => feeds.push(FeedInfo::of(&replica)),
                Err(error) if error.kind() == ErrorKind::Closed => {}
                Err(error) => feeds.push(FeedInfo::unopened(&entry.settings, Some(error))),
            }
        }
        feeds.sort_by_cached_key(|feed| (feed.name.is_none(), feed.name.clone(), feed.key));
        feeds
    }

    /// The connected peers, then the addresses that cannot be reached.
    pub fn peers(&self) -> Vec<PeerInfo> {
        self.catalog.swarm.peers()
    }

    /// A summary of the node, with every feed that needs attention.
    pub async fn status(&self) -> Status {
        let feeds = self.list().await;
        let connections = self.peers();
        let totals = &self.catalog.swarm.totals;
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            id: self.id(),
            home: self.catalog.home.path().into(),
            running: self.local_addr().is_some(),
            listen: self.local_addr(),
            uptime_seconds: self.catalog.started.elapsed().as_secs(),
            feeds: feeds.len(),
            subscriptions: feeds.iter().filter(|feed| feed.subscribed).count(),
            peers: connections.iter().filter(|peer| peer.connected).count(),
            connections,
            bytes_fetched: totals.fetched.load(Relaxed),
            bytes_served: totals.served.load(Relaxed),
            proofs_rejected: totals.rejected.load(Relaxed),
            problems: feeds.into_iter().filter_map(Problem::of).collect(),
        }
    }

    /// Says goodbye to the peers, makes everything durable, and releases the home.
    ///
    /// Calls that are still running fail with [`ErrorKind::Closed`]. An append among them is
    /// either whole or absent. The error is the first feed that could not be flushed.
    pub async fn shutdown(&self) -> Result<()> {
        self.catalog.close().await
    }

    async fn new(home: &Path, config: Config, serve: bool) -> Result<Self> {
        let (catalog, stop) = Catalog::open_home(home, config, serve).await?;
        let node = Self { catalog, _stop: Some(stop.into()) };
        node.declare_subscriptions().await?;
        if serve {
            node.catalog.serve().await;
            *node.catalog.declared_folders.lock().await = node.run_declared_folders().await?;
        }
        Ok(node)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("home", &self.catalog.home.path())
            .field("id", &self.id())
            .finish()
    }
}
