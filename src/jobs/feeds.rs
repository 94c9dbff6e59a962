//! Opens the feed that a table of the config names.

use super::condition::Condition;
use crate::config::{Config, Retention, Subscription};
use crate::error::{Error, ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing};
use crate::home::{FeedObserver, Settings};
use crate::merkle::HashKind;
use crate::trees::versions::{FeedKind, Header};

pub(super) async fn open_or_create(context: &Context, name: &str, kind: FeedKind) -> Result<Feed> {
    let must_encrypt = context.config().encrypts(name);
    let header = if must_encrypt {
        Header::encrypted(kind)
    } else {
        Header::plain(kind, kind.newest_format())
    };
    let feed = match context.catalog.named(name)? {
        Some(entry) => Feed::open(context, entry.settings().key().into(), IfMissing::Fail).await?,
        None => {
            // The subscribers would never hear of a second feed.
            context.catalog.check_no_unread_record_hides(name)?;
            Feed::create(context, name, header, HashKind::default()).await?
        }
    };
    if must_encrypt && !feed.replica.is_encrypted() {
        let message = format!(
            "the config has `encrypt`, but feed {name} was created without it; use a new name"
        );
        return Err(Error::new(ErrorKind::Refused, message));
    }
    declare_retention(context, &feed);
    Ok(feed)
}

/// For a feed that the home may not have had when the config was applied.
pub(super) fn declare_retention(context: &Context, feed: &Feed) {
    let (config, settings) = (context.config(), feed.replica.settings());
    let subscription = config.subscriptions.iter().find(|(link, _)| link.key == feed.key());
    let subscription = subscription.map(|(_, subscription)| subscription);
    let retention = retention_for(context, &config, settings, subscription);
    if retention.is_some() && settings.declare_retention(retention) {
        context.swarm.reconfigured(&feed.replica);
        feed.replica.notify();
    }
}

/// What `config` keeps of a feed. A job's retention overrules that of the feed's subscription.
pub(super) fn retention_for(
    context: &Context,
    config: &Config,
    settings: &Settings,
    subscription: Option<&Subscription>,
) -> Option<Retention> {
    let key = settings.key();
    let of_subscription = subscription.and_then(|subscription| subscription.retain);
    // If the subscription renames the feed, a job that has the old name means another feed.
    let name = subscription.and_then(|subscription| subscription.name.clone());
    let name = name.or_else(|| settings.name());
    let Some(of_job) = config.retention_of(key, name.as_deref()) else {
        return of_subscription;
    };
    let is_of_another_feed = |name: String| match context.catalog.named(&name) {
        Ok(owner) => owner.is_some_and(|owner| owner.settings().key() != key),
        Err(_) => true,
    };
    if !name.is_some_and(is_of_another_feed) {
        return Some(of_job);
    }
    // The job may mean either feed. If it means this one, the subscription's rule would delete
    // what the job keeps, and so would the older rule that the subscription's has ended.
    let everything = of_subscription.map(|_| Retention::default());
    config.retention_of(key, None).or(everything)
}

/// Has the node use the read key that came with a link of the config.
pub(super) fn declare_read_key(feed: &Feed) {
    if feed.read_key.is_some() {
        feed.replica.settings().read_keys().declare(feed.read_key);
    }
}

/// A `remove` that fails has closed the feed, and opened it anew.
pub(super) async fn is_reopened(context: &Context, feed: &Feed) -> bool {
    feed.replica.closing().is_cancelled()
        && Feed::open(context, feed.key().into(), IfMissing::Fail).await.is_ok()
}

/// The condition of a job that could not append or commit to `feed`.
pub(super) fn after_failed_write(feed: &Feed, error: Error) -> Condition {
    if error.kind() == ErrorKind::Closed {
        removed()
    } else if feed.is_final(&error) {
        Condition::Stopped(error)
    } else {
        Condition::Failing(error)
    }
}

/// The end of a job whose feed was removed.
pub(super) fn removed() -> Condition {
    let message = "its feed was removed, and a new one would have another key";
    Condition::Stopped(Error::new(ErrorKind::Closed, message))
}
