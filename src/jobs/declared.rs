//! Applies the subscriptions that the config declares.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::task::JoinSet;
use tracing::info;

use super::feeds::{declare_read_key, retention_for};
use crate::config::{Config, Subscription};
use crate::error::{Error, ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing};
use crate::home::{Declared, FeedObserver, Following};
use crate::keys::Key;
use crate::names::{FeedRef, Link, Target};

const DECLARATIONS_AT_ONCE: usize = 32;

/// A declared subscription whose feed could not be added, opened or named.
pub(super) struct Unapplied {
    pub config: Arc<Config>,
    pub link: Link,
    pub subscription: Subscription,
    pub error: Error,
}

/// Returns the subscriptions that a disk or a damaged feed keeps from being applied. Fails on a
/// mistake in the config.
pub(super) async fn declare_all(context: &Context) -> Result<Vec<Unapplied>> {
    let config = context.config();
    update_known_feeds(context, &config);
    let (mut running, mut outcomes) = (JoinSet::new(), Vec::new());
    for (link, subscription) in config.subscriptions.clone() {
        if running.len() >= DECLARATIONS_AT_ONCE {
            outcomes.extend(running.join_next().await.and_then(Result::ok));
        }
        let (context, config) = (context.clone(), config.clone());
        running.spawn(async move {
            let outcome = declare(&context, &config, &link, &subscription).await;
            outcome.map_err(|error| Unapplied { config, link, subscription, error })
        });
    }
    outcomes.extend(running.join_all().await);
    let unapplied: Vec<_> = outcomes.into_iter().filter_map(Result::err).collect();
    let is_mistake = |error: &&Error| !matches!(error.kind(), ErrorKind::Io | ErrorKind::Damaged);
    match unapplied.iter().map(|unapplied| &unapplied.error).find(is_mistake) {
        Some(mistake) => Err(mistake.clone()),
        None => Ok(unapplied),
    }
}

/// Gives each feed of the home the read key and the retention that `config` has for it, and ends
/// the subscriptions that it no longer declares.
fn update_known_feeds(context: &Context, config: &Config) {
    let subscriptions: HashMap<_, _> =
        config.subscriptions.iter().map(|(link, wanted)| (link.key, wanted)).collect();
    let read_keys = config.read_keys();
    for entry in context.catalog.entries() {
        let settings = entry.settings();
        let key = settings.key();
        let subscription = subscriptions.get(&key).copied();
        if subscription.is_none() {
            settings.declare(None);
        }
        settings.read_keys().declare(read_keys.get(&key).copied());
        settings.declare_retention(retention_for(context, config, settings, subscription));
    }
}

/// `subscription` is one of `config`, which a reload may have replaced meanwhile.
pub(super) async fn declare(
    context: &Context,
    config: &Config,
    link: &Link,
    subscription: &Subscription,
) -> Result<()> {
    let Subscription { name, blocks, max_size, allow, retain: _ } = subscription.clone();
    let following = Following { blocks, peers: link.peers.clone(), max_size };
    let declared = Some(Declared { following, allow });
    // Before the feed is opened, so that it is never served without its allowlist.
    let known = context.catalog.find(&Target::Key(link.key));
    let mut is_new = known.is_ok_and(|entry| entry.settings().declare(declared.clone()));
    let named = FeedRef { read_key: link.read_key, ..link.key.into() };
    let feed = Feed::open(context, named, IfMissing::AddCopy).await?;
    declare_read_key(&feed);
    let settings = feed.replica.settings();
    is_new |= settings.declare(declared);
    let retention = retention_for(context, config, settings, Some(subscription));
    is_new |= settings.declare_retention(retention);
    if is_new {
        context.swarm.reconfigured(&feed.replica);
        context.swarm.upkeep.resume(&feed.replica);
    }
    if name.is_some() && name != settings.name() {
        let named = feed.update(name, |_| {}).await;
        named.map_err(|error| error.context("cannot apply a subscription of the config"))?;
    }
    Ok(())
}

/// Logs the subscriptions that a new config adds, changes and drops.
pub(crate) fn log_declarations(old: &Config, new: &Config) {
    let by_key = |config: &Config| -> HashMap<Key, (Link, Subscription)> {
        config.subscriptions.iter().map(|declared| (declared.0.key, declared.clone())).collect()
    };
    let (old, new) = (by_key(old), by_key(new));
    for (key, declared) in &new {
        if old.get(key) != Some(declared) {
            let (link, Subscription { name, blocks, max_size, .. }) = declared;
            let (feed, peers) = (key.label(name.as_deref()), link.peers.len());
            info!(feed, blocks = %blocks, max_size, peers, "subscribed");
        }
    }
    for (key, (_, subscription)) in &old {
        if !new.contains_key(key) {
            info!(feed = key.label(subscription.name.as_deref()), "unsubscribed");
        }
    }
}
