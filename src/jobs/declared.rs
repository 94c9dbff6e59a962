//! Applies the subscriptions that the config declares.

use std::collections::HashSet;

use tokio::task::JoinSet;

use crate::config::Subscription;
use crate::error::{ErrorKind, Result};
use crate::handle::{Context, Feed, IfMissing};
use crate::home::{Declared, Following};
use crate::names::Link;

const DECLARATIONS_AT_ONCE: usize = 32;

pub(crate) async fn declare_subscriptions(context: &Context) -> Result<()> {
    let config = context.config();
    let declared: HashSet<_> = config.subscriptions.iter().map(|(link, _)| link.key).collect();
    for entry in context.catalog.entries() {
        if !declared.contains(&entry.settings().key()) {
            entry.settings().declare(None);
        }
    }
    let mut running = JoinSet::new();
    for (link, subscription) in config.subscriptions.clone() {
        if running.len() >= DECLARATIONS_AT_ONCE {
            running.join_next().await.and_then(Result::ok).transpose()?;
        }
        running.spawn(declare(context.clone(), link, subscription));
    }
    running.join_all().await.into_iter().collect()
}

async fn declare(context: Context, link: Link, subscription: Subscription) -> Result<()> {
    let Subscription { name, blocks, max_size, allow } = subscription;
    let feed = match Feed::open(&context, link.key.into(), IfMissing::AddCopy).await {
        // It is reported like any other damaged feed.
        Err(error) if error.kind() == ErrorKind::Damaged => return Ok(()),
        result => result?,
    };
    let settings = feed.replica.settings();
    let following = Following { blocks, peers: link.peers, max_size };
    let is_new = settings.declare(Some(Declared { following, allow }));
    if is_new || (name.is_some() && name != settings.name()) {
        let updated = feed.update(name, |_| {}).await;
        updated.map_err(|error| error.context("cannot apply a subscription of the config"))?;
        feed.swarm().upkeep.resume(&feed.replica);
    }
    Ok(())
}
