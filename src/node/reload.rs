//! Applies a config: when the node starts, and again when it is reloaded.

use tokio::task::JoinSet;

use super::record::{Declared, Following};
use super::{Feed, Node};
use crate::config::{Config, Subscription};
use crate::error::{ErrorKind, Result};
use crate::names::Link;

const DECLARATIONS_AT_ONCE: usize = 32;

impl Node {
    /// Switches to `config`, or fails and keeps the old one.
    ///
    /// Returns the keys that differ and take effect only at the next start: those of the
    /// sockets, and the log's format.
    pub async fn reload(&self, mut config: Config) -> Result<Vec<&'static str>> {
        let swarm = &self.catalog.swarm;
        let mut folders = self.catalog.declared_folders.lock().await;
        for (link, subscription) in &config.subscriptions {
            self.catalog.check_free(link.key, subscription.name.as_deref(), true)?;
        }
        let old = swarm.config();
        let kept = keep_fixed_keys(&mut config, &old);
        let folders_differ = (&config.publish, &config.mirror) != (&old.publish, &old.mirror);
        swarm.set_config(config);
        if let Err(error) = self.declare_subscriptions().await {
            swarm.set_config(Config::clone(&old));
            return self.declare_subscriptions().await.and(Err(error));
        }
        swarm.replicas().iter().for_each(|replica| swarm.apply_settings(replica));
        if folders_differ && swarm.is_serving() {
            folders.clear();
            *folders = self.run_declared_folders().await?;
        }
        Ok(kept)
    }

    pub(super) async fn declare_subscriptions(&self) -> Result<()> {
        let config = self.catalog.swarm.config();
        let declared: std::collections::HashSet<_> =
            config.subscriptions.iter().map(|(link, _)| link.key).collect();
        for entry in
            self.catalog.entries().iter().filter(|entry| !declared.contains(&entry.settings.key))
        {
            entry.settings.declared.lock().take();
        }
        let mut running = JoinSet::new();
        for (link, subscription) in config.subscriptions.clone() {
            if running.len() >= DECLARATIONS_AT_ONCE {
                running.join_next().await.and_then(Result::ok).transpose()?;
            }
            running.spawn(self.clone().declare(link, subscription));
        }
        running.join_all().await.into_iter().collect()
    }

    async fn declare(
        self,
        link: Link,
        Subscription { name, blocks, max_size, allow }: Subscription,
    ) -> Result<()> {
        let feed = match Feed::open(&self, link.key.into(), true).await {
            // It is reported like any other damaged feed.
            Err(error) if error.kind() == ErrorKind::Damaged => return Ok(()),
            result => result?,
        };
        let declared =
            Some(Declared { following: Following { blocks, peers: link.peers, max_size }, allow });
        let is_new =
            std::mem::replace(&mut *feed.replica.settings.declared.lock(), declared.clone())
                != declared;
        if is_new || (name.is_some() && name != feed.replica.settings.name()) {
            feed.update(name, |_| {})
                .await
                .map_err(|error| error.context("cannot apply a subscription of the config"))?;
            feed.swarm().resume(&feed.replica);
        }
        Ok(())
    }
}

/// Puts back the values that only a restart can change. Returns the keys of those that differed.
fn keep_fixed_keys(new: &mut Config, old: &Config) -> Vec<&'static str> {
    fn keep<T: Clone + PartialEq>(new: &mut T, old: &T) -> bool {
        std::mem::replace(new, old.clone()) != *old
    }
    let (network, discovery) = (&mut new.network, &mut new.discovery);
    let offload = &mut network.segmentation_offload;
    let keys = [
        ("listen", keep(&mut new.listen, &old.listen)),
        ("network.udp_buffer", keep(&mut network.udp_buffer, &old.network.udp_buffer)),
        ("network.segmentation_offload", keep(offload, &old.network.segmentation_offload)),
        ("network.congestion", keep(&mut network.congestion, &old.network.congestion)),
        ("discovery.dht", keep(&mut discovery.dht, &old.discovery.dht)),
        (
            "discovery.dht_bootstrap",
            keep(&mut discovery.dht_bootstrap, &old.discovery.dht_bootstrap),
        ),
        ("metrics", keep(&mut new.metrics, &old.metrics)),
        ("control", keep(&mut new.control, &old.control)),
        ("log.format", keep(&mut new.log.format, &old.log.format)),
    ];
    keys.into_iter().filter_map(|(key, differed)| differed.then_some(key)).collect()
}
