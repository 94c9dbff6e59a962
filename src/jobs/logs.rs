//! The work of `[[ship]]`, and of a log's retention.

use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::condition::{Condition, Obstacle};
use super::entry::shown_path;
use super::feeds::{is_reopened, open_or_create, removed};
use super::retry::Work;
use crate::config::ShipConfig;
use crate::error::{ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing, Round, Shipper};
use crate::home::{Backlog, FeedObserver, age_step};
use crate::keys::Key;
use crate::trees::versions::FeedKind;

const LAST_RETRY: Duration = Duration::from_secs(5);
/// Appends and downloads keep a log within its size themselves, so the job need not hurry.
const BETWEEN_EXPIRIES: Duration = Duration::from_secs(1);

pub(super) struct Shipping {
    context: Context,
    config: ShipConfig,
    /// Absent until the feed could be opened.
    shipper: Option<Shipper>,
}

pub(super) struct Retaining {
    context: Context,
    key: Key,
    /// How long the last attempt's feed can do without a look, and what tells of its changes.
    due: Option<(Duration, watch::Receiver<()>)>,
}

impl Shipping {
    /// Creates the feed if it is missing, so that it is there once the node has started.
    pub async fn new(context: Context, config: ShipConfig) -> Self {
        let mut shipping = Self { context, config, shipper: None };
        // The first attempt reports a failure.
        _ = shipping.open().await;
        shipping
    }

    async fn open(&mut self) -> Result<&mut Shipper> {
        let (context, ShipConfig { name, file, .. }) = (&self.context, &self.config);
        let shipper = match self.shipper.take() {
            Some(shipper) => shipper,
            None => {
                let feed = open_or_create(context, name, FeedKind::Log).await?;
                let retention = context.config().shipped_retention(name);
                if retention.is_some() && feed.replica.settings().declare_retention(retention) {
                    context.swarm.reconfigured(&feed.replica);
                    feed.replica.notify();
                }
                Shipper::new(feed, file)?
            }
        };
        Ok(self.shipper.insert(shipper))
    }
}

impl Work for Shipping {
    const LAST_RETRY: Duration = LAST_RETRY;

    async fn attempt(&mut self) -> Condition {
        if let Some(shipper) = &self.shipper
            && is_reopened(&self.context, shipper.feed()).await
        {
            self.shipper = None;
        }
        let file = shown_path(&self.config.file);
        let shipper = match self.open().await {
            Ok(shipper) => shipper,
            Err(error) => return Condition::Failing(error),
        };
        let round = shipper.round().await;
        for notice in shipper.take_notices() {
            let (feed, reason) = (shipper.feed().replica.label(), notice.to_string());
            let event = if notice.is_possible_loss() { "lines may be lost" } else { "line split" };
            warn!(feed, file, reason, "{event}");
        }
        match round {
            Ok(Round::Missing) => {
                let hint = if file.contains('*') { ", and patterns are not expanded" } else { "" };
                Condition::Waiting(Obstacle::Other(format!("the file does not exist{hint}")))
            }
            Ok(_) => Condition::Working,
            Err(error) if error.kind() == ErrorKind::Closed => removed(),
            Err(error) if shipper.feed().is_final(&error) => Condition::Stopped(error),
            Err(error) => Condition::Failing(error),
        }
    }

    async fn until_due(&mut self) {
        match &self.shipper {
            Some(shipper) => shipper.wait_for_more().await,
            None => std::future::pending().await,
        }
    }
}

impl Retaining {
    pub fn new(context: Context, key: Key) -> Self {
        Self { context, key, due: None }
    }

    async fn expire(&mut self) -> Result<Condition> {
        self.due = None;
        let feed = Feed::open(&self.context, self.key.into(), IfMissing::Fail).await?;
        let (changes, retention) = (feed.replica.changes(), feed.replica.settings().retention());
        // A verification holds expiry back, and its end changes nothing that would wake this.
        let is_pinned = feed.replica.store().is_pinned();
        let backlog = feed.expire().await?;
        let look_after =
            if is_pinned { Some(BETWEEN_EXPIRIES) } else { retention.age.map(age_step) };
        self.due = Some((look_after.unwrap_or(Duration::MAX), changes));
        Ok(match backlog {
            Backlog::None => Condition::Working,
            Backlog::Undelivered(blocks) => Condition::Waiting(Obstacle::Other(format!(
                "{blocks} blocks are due to expire, but are on too few replicas ({} needed)",
                retention.replicas
            ))),
            Backlog::Undated => Condition::Waiting(Obstacle::Other(
                "the feed has no time marks, so nothing expires by age".into(),
            )),
        })
    }
}

impl Work for Retaining {
    const LAST_RETRY: Duration = LAST_RETRY;

    async fn attempt(&mut self) -> Condition {
        self.expire().await.unwrap_or_else(Condition::Failing)
    }

    async fn until_due(&mut self) {
        let Some((look_after, changes)) = &mut self.due else {
            return std::future::pending().await;
        };
        sleep(BETWEEN_EXPIRIES).await;
        _ = timeout(look_after.saturating_sub(BETWEEN_EXPIRIES), changes.changed()).await;
    }
}
