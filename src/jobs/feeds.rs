//! Opens the feed that a table of the config names.

use super::condition::Condition;
use crate::error::{Error, ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing};
use crate::home::FeedObserver;
use crate::merkle::HashKind;
use crate::trees::versions::FeedKind;

pub(super) async fn open_or_create(context: &Context, name: &str, kind: FeedKind) -> Result<Feed> {
    let feed = match context.catalog.named(name) {
        Some(entry) => Feed::open(context, entry.settings().key().into(), IfMissing::Fail).await?,
        None => Feed::create(context, name, kind, HashKind::default(), None).await?,
    };
    declare_retention(context, &feed);
    Ok(feed)
}

/// For a feed that the home may not have had when the config was applied.
pub(super) fn declare_retention(context: &Context, feed: &Feed) {
    let settings = feed.replica.settings();
    let retention = context.config().retention_of(settings.key(), settings.name().as_deref());
    if retention.is_some() && settings.declare_retention(retention) {
        context.swarm.reconfigured(&feed.replica);
        feed.replica.notify();
    }
}

/// A `remove` that fails has closed the feed, and opened it anew.
pub(super) async fn is_reopened(context: &Context, feed: &Feed) -> bool {
    feed.replica.closing().is_cancelled()
        && Feed::open(context, feed.key().into(), IfMissing::Fail).await.is_ok()
}

/// The end of a job whose feed was removed.
pub(super) fn removed() -> Condition {
    let message = "its feed was removed, and a new one would have another key";
    Condition::Stopped(Error::new(ErrorKind::Closed, message))
}
