//! Changes what this node keeps of a feed, and whom it shares it with.

use super::feed::Feed;
use crate::config::Subscription;
use crate::error::{Error, ErrorKind, Result};
use crate::home::{Following, Record};
use crate::merkle::MAX_LENGTH;
use crate::names::NodeId;

impl Feed {
    /// Shares this feed only with the nodes in `allowed`, or with any node if that is empty.
    /// The list is kept in the home, and applies at once.
    pub async fn allow(&self, allowed: Vec<NodeId>) -> Result<()> {
        if self.replica.settings().declared().is_some_and(|declared| !declared.allow.is_empty()) {
            let message = format!(
                "the config has an `allow` list for feed {}; change it there",
                self.replica.label()
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        self.update(None, |record| record.allow = allowed).await
    }

    /// Records a subscription at the peers that were named with the feed.
    pub(crate) async fn subscribe(&self, subscription: Subscription) -> Result<()> {
        let Subscription { name, blocks, max_size, allow } = subscription;
        let settings = self.replica.settings();
        let is_as_declared = settings.declared().is_some_and(|declared| {
            (declared.following.blocks, declared.following.max_size) == (blocks, max_size)
        });
        if is_as_declared && name.is_none() && allow.is_empty() {
            return Ok(());
        }
        settings.check_not_declared()?;

        let mut peers = self.peers.clone();
        let change = move |record: &mut Record| {
            peers.extend(record.subscription.take().into_iter().flat_map(|old| old.peers));
            peers.sort();
            peers.dedup();
            record.subscription = Some(Following { blocks, peers, max_size });
            record.change_cleared(|cleared| cleared.remove(blocks.up_to(MAX_LENGTH)));
            if !allow.is_empty() {
                record.allow = allow;
            }
        };
        self.update(name, change).await?;
        self.swarm().upkeep.resume(&self.replica);
        Ok(())
    }

    pub(crate) async fn unsubscribe(&self) -> Result<()> {
        self.replica.settings().check_not_declared()?;
        self.update(None, |record| (record.subscription, record.peers) = (None, Vec::new()))
            .await?;
        self.replica.change_learned_peers(Vec::clear);
        self.swarm().dialler.keep_in_touch(&self.replica);
        self.swarm().upkeep.resume(&self.replica);
        Ok(())
    }
}
