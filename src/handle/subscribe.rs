//! Changes what this node keeps of a feed, and whom it shares it with.

use tracing::info;

use super::feed::Feed;
use crate::config::Subscription;
use crate::error::{Error, ErrorKind, Result};
use crate::home::{Following, Record, Replica};
use crate::merkle::MAX_LENGTH;
use crate::names::via::{with_relays, without_relays};
use crate::names::{NodeId, PeerAddr, check_name};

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
        let nodes = allowed.len();
        self.update(None, |record| record.allow = allowed).await?;
        info!(feed = self.replica.label(), nodes, "allowlist set");
        Ok(())
    }

    /// Gives the feed another local name, and changes nothing else.
    pub async fn rename(&self, name: &str) -> Result<()> {
        check_name(name)?;
        self.check_config_allows_name(name)?;
        let old = self.replica.label();
        self.update(Some(name.to_owned()), |_| {}).await?;
        info!(feed = name, old, "feed renamed");
        Ok(())
    }

    /// Every address that the feed is fetched from or offered to: those that were named with it,
    /// those of its subscription and of the config, and those that were learned.
    pub fn peers(&self) -> Vec<PeerAddr> {
        let mut peers = self.all_peers();
        peers.sort();
        peers.dedup();
        peers
    }

    /// Adds a peer to the feed's subscription, and changes nothing else. A writer needs no
    /// subscription for this: it then offers the feed to that peer.
    pub async fn add_peer(&self, peer: PeerAddr) -> Result<()> {
        let settings = self.replica.settings();
        settings.check_not_declared()?;
        if !self.replica.is_kept() {
            let message = format!(
                "feed {} is not subscribed; use `subscribe --peer` to follow it",
                settings.label()
            );
            return Err(Error::new(ErrorKind::Refused, message));
        }
        let added = peer.clone();
        let add = move |record: &mut Record| {
            let peers = &mut record.subscription.get_or_insert_default().peers;
            // A pin takes the place of an entry without one, and is never lost to one.
            if added.id.is_some() {
                peers.retain(|old| !old.has_address_of(&added) || old.id == added.id);
            }
            if !peers.iter().any(|old| old.has_address_of(&added)) {
                peers.push(added);
                peers.sort();
            }
        };
        self.update(None, add).await?;
        info!(feed = settings.label(), address = %peer.address, "peer added");
        Ok(())
    }

    /// Stops dialling a peer or a relay for this feed, and changes nothing else. The peer can still connect,
    /// and other peers can name it again. [`Feed::allow`] keeps it out.
    pub async fn remove_peer(&self, peer: PeerAddr) -> Result<()> {
        let (settings, address) = (self.replica.settings(), peer.address.clone());
        let is_among = |peers: &[PeerAddr]| {
            peers.iter().any(|peer| peer.address == address || peer.relays.contains(&address))
        };
        let refuse = |message: String| Err(Error::new(ErrorKind::Refused, message));
        if is_among(&self.swarm().local.config().peers) {
            return refuse(format!("the config names {address} for every feed; change it there"));
        }
        if settings.following().is_some_and(|following| is_among(&following.peers)) {
            settings.check_not_declared()?;
        } else if !is_among(&self.replica.learned_peers()) {
            return refuse(format!("{address} is not a peer of feed {}", settings.label()));
        }
        let removed = address.clone();
        let remove = move |record: &mut Record| {
            record.peers.retain(|peer| peer.address != removed);
            if let Some(following) = &mut record.subscription {
                following.peers = without(&following.peers, &peer);
            }
        };
        self.update(None, remove).await?;
        self.replica.change_learned_peers(|peers| peers.retain(|peer| peer.address != address));
        self.swarm().dialler.keep_in_touch(&self.replica);
        info!(feed = settings.label(), address = %address, "peer removed");
        Ok(())
    }

    /// Records a subscription at the peers that were named with the feed.
    pub(crate) async fn subscribe(&self, subscription: Subscription) -> Result<()> {
        let Subscription { name, blocks, max_size, allow, retain } = subscription;
        let settings = self.replica.settings();
        let is_as_declared = settings.declared().is_some_and(|declared| {
            (declared.following.blocks, declared.following.max_size) == (blocks, max_size)
        });
        if is_as_declared && name.is_none() && allow.is_empty() && retain.is_none() {
            return self.store_read_key().await;
        }
        settings.check_not_declared()?;
        if let Some(name) = &name {
            self.check_config_allows_name(name)?;
        }

        retain.map_or(Ok(()), |retention| self.check_retention(retention))?;

        // What has expired would only do so again.
        let mut wanted_back = blocks.up_to(MAX_LENGTH);
        wanted_back.start = wanted_back.start.max(self.replica.expired());
        let peers = self.peers.clone();
        let change = move |record: &mut Record| {
            let peers = merged(peers, record.subscription.take().unwrap_or_default().peers);
            record.subscription = Some(Following { blocks, peers, max_size });
            record.take_back(wanted_back);
            record.retention = retain.or(record.retention);
            if !record.retention.is_some_and(|rule| rule.is_limited()) {
                record.pruned = Default::default();
            }
            if !allow.is_empty() {
                record.allow = allow;
            }
        };
        self.store_read_key().await?;
        self.update(name, change).await?;
        let peers = settings.following().map_or(0, |following| following.peers.len());
        info!(feed = settings.label(), blocks = %blocks, max_size, peers, "subscribed");
        self.swarm().upkeep.resume(&self.replica);
        Ok(())
    }

    pub(crate) async fn unsubscribe(&self) -> Result<()> {
        self.replica.settings().check_not_declared()?;
        self.update(None, |record| (record.subscription, record.peers) = (None, Vec::new()))
            .await?;
        self.replica.change_learned_peers(Vec::clear);
        self.swarm().dialler.keep_in_touch(&self.replica);
        info!(feed = self.replica.label(), "unsubscribed");
        self.swarm().upkeep.resume(&self.replica);
        Ok(())
    }

    async fn store_read_key(&self) -> Result<()> {
        let Some(read_key) = self.read_key else { return Ok(()) };
        let store = move |replica: &Replica| {
            replica.settings().read_keys().store(replica.settings().folder(), read_key)
        };
        self.run(store).await
    }

    /// At the next start, the config would undo a new name, or make a new feed under the old one.
    fn check_config_allows_name(&self, name: &str) -> Result<()> {
        let (config, settings) = (self.swarm().local.config(), self.replica.settings());
        // A name that two feeds have can stay with the other.
        let is_sole = self.catalog().own_name(settings).is_some();
        let is_needed = |old: &String| {
            config.subscribes_as(self.key(), old) || (is_sole && config.uses_name(old))
        };
        match settings.name().filter(|old| old != name && is_needed(old)) {
            None => Ok(()),
            Some(old) => Err(Error::new(
                ErrorKind::Refused,
                format_args!(
                    "the config names this feed \"{old}\"; take it out of the config first"
                ),
            )),
        }
    }
}

/// Adds the peers of a link to the `old` ones. Each node keeps its relays behind its new ones.
fn merged(new: Vec<PeerAddr>, mut old: Vec<PeerAddr>) -> Vec<PeerAddr> {
    let is_superseded = |old: &PeerAddr| {
        old.id.is_none() && new.iter().any(|new| !new.relays.is_empty() && new.has_address_of(old))
    };
    old.retain(|old| !is_superseded(old));
    let (mut peers, relays) = without_relays(&[new, old].concat());
    peers.sort();
    peers.dedup();
    with_relays(peers, relays)
}

/// `address` may be that of a peer, which goes with its relays, or that of a relay.
fn without(peers: &[PeerAddr], PeerAddr { address, id, .. }: &PeerAddr) -> Vec<PeerAddr> {
    let is_meant = |other: Option<NodeId>| id.is_none() || other == *id;
    let mut peers = peers.to_vec();
    let is_there = |peer: &PeerAddr| peer.is_direct && peer.address == *address;
    // Sites that are told apart by their relays may have the same private address.
    peers.retain(|peer| !(is_there(peer) && (peer.relays.is_empty() || is_meant(peer.id))));
    let (peers, mut relays) = without_relays(&peers);
    relays.retain(|via| !(via.relay == *address && is_meant(Some(via.id))));
    with_relays(peers, relays)
}
