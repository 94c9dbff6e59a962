//! Adds, finds and removes the feeds of a node.

use tracing::info;

use super::lifecycle::Node;
use crate::config::Subscription;
use crate::error::{Error, ErrorKind, Result};
use crate::handle::{Feed, IfMissing};
use crate::merkle::HashKind;
use crate::names::{FeedRef, check_name};
use crate::report::FeedInfo;
use crate::trees::versions::{FeedKind, Format, Header};

/// With fewer digits, a name such as `2024` that is gone already could hit another feed.
const LEAST_PREFIX_TO_REMOVE: usize = 8;

impl Node {
    /// Creates an empty feed with a new key.
    pub async fn create(&self, name: &str, kind: FeedKind, hash: HashKind) -> Result<Feed> {
        Feed::create(&self.context, name, Header::plain(kind, kind.newest_format()), hash).await
    }

    /// Like [`Node::create`], for a feed that only those with its [`ReadKey`](crate::ReadKey) can
    /// read. Any other node can still store, verify and serve it.
    ///
    /// Block 0 is its header, so the first block that is appended to a log has the index 1.
    pub async fn create_encrypted(
        &self,
        name: &str,
        kind: FeedKind,
        hash: HashKind,
    ) -> Result<Feed> {
        Feed::create(&self.context, name, Header::encrypted(kind), hash).await
    }

    /// Like [`Node::create`], for a map or a folder in a given version of its format. Nodes of
    /// every release can read format 1.
    pub async fn create_in_format(
        &self,
        name: &str,
        kind: FeedKind,
        hash: HashKind,
        format: u8,
    ) -> Result<Feed> {
        let header = Header::plain(kind, Format::of(format));
        if header.to_block().is_none() {
            let message = format!("a {kind} feed has no format {format}; a folder has 1 and 2");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        Feed::create(&self.context, name, header, hash).await
    }

    /// A handle to a feed in this home, or to one that can be fetched from the peers that are
    /// named with it, are in the config, or are on the DHT if that is switched on.
    ///
    /// What is fetched stays in the home. A feed of which nothing arrives leaves no trace.
    /// The read key of a link serves this handle alone, and is not stored.
    pub async fn feed(&self, feed: impl Into<FeedRef>) -> Result<Feed> {
        Feed::find(&self.context, feed.into()).await
    }

    /// What this node holds and knows of one of its feeds. No peer is asked.
    pub async fn info(&self, feed: impl Into<FeedRef>) -> Result<FeedInfo> {
        Ok(Feed::open(&self.context, feed.into(), IfMissing::Fail).await?.info())
    }

    /// Records a subscription that outlives restarts. A node from [`Node::start`] follows it.
    ///
    /// Subscribing again replaces the choice of blocks and the size cap, adds the new peers to
    /// the old, and wants cleared blocks back. On a feed's writer, a subscription offers the
    /// feed to its peers. The read key of a link is stored in the home.
    pub async fn subscribe(
        &self,
        feed: impl Into<FeedRef>,
        subscription: Subscription,
    ) -> Result<Feed> {
        subscription.name.as_deref().map_or(Ok(()), check_name)?;
        let feed = Feed::open(&self.context, feed.into(), IfMissing::AddCopy).await?;
        feed.subscribe(subscription).await?;
        Ok(feed)
    }

    /// Stops following a feed, and forgets its peers. What is held stays, and is still served.
    pub async fn unsubscribe(&self, feed: impl Into<FeedRef>) -> Result<()> {
        Feed::open(&self.context, feed.into(), IfMissing::Fail).await?.unsubscribe().await
    }

    /// Deletes a feed's files, also those of a damaged feed. A feed with its secret key is
    /// deleted only with `force`, since nobody could append to it again.
    pub async fn remove(&self, feed: impl Into<FeedRef>, force: bool) -> Result<()> {
        let feed = feed.into();
        let entry = self.context.catalog.find(&feed.target)?;
        let label = entry.settings().label();
        if let Some(text) = feed.name()
            && text.len() < LEAST_PREFIX_TO_REMOVE
            && self.context.catalog.named(text)?.is_none()
        {
            let message = format!(
                "this home has no feed named \"{text}\"; to remove feed {label} by its key, \
                 give at least {LEAST_PREFIX_TO_REMOVE} digits"
            );
            return Err(Error::new(ErrorKind::NoSuchFeed, message));
        }
        // A declared feed that is damaged is removed so that it can be fetched anew.
        if self.context.catalog.open(&entry).await.is_ok() {
            entry.settings().check_not_declared()?;
        }
        if !force && entry.settings().folder().join("secret_key").exists() {
            let message = format!(
                "feed {label} has its secret key, without which nobody can append to it; \
                 use --force to delete it anyway"
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        self.context.catalog.remove(entry).await?;
        info!(feed = label, "feed removed");
        Ok(())
    }
}
