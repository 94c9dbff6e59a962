//! Learns a feed's peers from its other peers and from the DHT, and remembers them.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_lite::StreamExt;
use mainline::async_dht::AsyncDht;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tracing::{debug, warn};

use super::session::Peer;
use super::{State, Swarm};
use crate::keys::DiscoveryKey;
use crate::names::{NodeId, PeerAddr};
use crate::net::{Control, MAX_PEERS};
use crate::node::replica::Replica;
use crate::replication::PeerId;

/// DHT nodes forget an announcement after about half an hour.
const ANNOUNCE_INTERVAL: Duration = Duration::from_secs(15 * 60);
const FIRST_LOOKUP_RETRY: Duration = Duration::from_secs(1);
const LOOKUPS_AT_ONCE: usize = 8;

/// When a feed is next looked up, how long the wait before that was, and its next announcement.
struct Due {
    lookup: Instant,
    interval: Duration,
    announce: Instant,
}

impl Swarm {
    /// Whether this feed's peers may be made known to others. An allowlist rules that out.
    pub(super) fn is_public(&self, replica: &Replica) -> bool {
        self.config().allow.is_empty() && replica.settings.allowed().is_empty()
    }

    /// Adds peers that `teller` has told us of.
    pub(super) fn handle_peers(
        self: &Arc<Self>,
        teller: &Peer,
        feed: DiscoveryKey,
        peers: Vec<(NodeId, SocketAddr)>,
    ) {
        let Some(replica) =
            self.shared_replica(teller, feed).filter(|_| self.config().discovery.peer_exchange)
        else {
            return;
        };
        let is_welcome = |&(id, address): &(NodeId, SocketAddr)| {
            id != self.id
                && self.config().admits(id)
                && replica.settings.allows(id)
                && may_dial(address, teller.connection.address().ip())
        };
        self.learn(
            &replica,
            peers
                .into_iter()
                .filter(is_welcome)
                .map(|(id, address)| PeerAddr::from(address).with_id(id))
                .collect(),
        );
    }

    /// Asks the DHT for a feed's peers, if that is switched on.
    pub async fn look_up(self: &Arc<Self>, replica: &Arc<Replica>) {
        let Some(&(ref dht, teller)) = self.dht().await else { return };
        let mut batches = dht.get_peers(info_hash(replica.id));
        let mut found = Vec::new();
        while let Some(batch) = batches.next().await {
            found.extend(batch.into_iter().map(SocketAddr::V4).filter(|&address| {
                may_dial(address, teller) && Some(address) != self.endpoint.local_addr()
            }));
            found.truncate(64 * MAX_PEERS);
        }
        fastrand::shuffle(&mut found);
        self.learn(replica, found.into_iter().map(PeerAddr::from).collect());
    }

    /// Announces the feeds that this node keeps, and looks for peers of those that have none.
    pub async fn run_dht(self: Arc<Self>) {
        let Some(address) = self.endpoint.local_addr().filter(|_| self.config().discovery.dht)
        else {
            return;
        };
        let dht = loop {
            match self.dht().await {
                Some((dht, _)) => break dht,
                None => tokio::time::sleep(Duration::from_secs(60)).await,
            }
        };
        let (mut schedule, mut running) = (HashMap::<DiscoveryKey, Due>::new(), JoinSet::new());
        loop {
            let (now, replicas) = (Instant::now(), self.replicas());
            let mut next = now + ANNOUNCE_INTERVAL;
            let mut earlier = std::mem::take(&mut schedule);
            for replica in
                replicas.into_iter().filter(|replica| replica.is_kept() && self.is_public(replica))
            {
                let fresh = Due { lookup: now, interval: FIRST_LOOKUP_RETRY, announce: now };
                let due = schedule
                    .entry(replica.id)
                    .or_insert(earlier.remove(&replica.id).unwrap_or(fresh));
                if due.lookup <= now {
                    due.interval = if self.is_shared(replica.id) || replica.store.is_writable() {
                        ANNOUNCE_INTERVAL
                    } else {
                        ANNOUNCE_INTERVAL.min(2 * due.interval)
                    };
                    let announces = due.announce <= now;
                    (due.lookup, due.announce) = (
                        now + due.interval,
                        if announces { now + ANNOUNCE_INTERVAL } else { due.announce },
                    );
                    if running.len() >= LOOKUPS_AT_ONCE {
                        running.join_next().await;
                    }
                    let (swarm, dht) = (self.clone(), dht.clone());
                    running.spawn(async move {
                        swarm.look_up(&replica).await;
                        // The network may not be up yet when the daemon starts.
                        for attempt in (0..8).filter(|_| announces) {
                            let Err(error) = dht
                                .announce_peer(info_hash(replica.id), Some(address.port()))
                                .await
                            else {
                                break;
                            };
                            debug!(
                                feed = replica.label(),
                                error = error.to_string(),
                                "cannot announce on the DHT"
                            );
                            tokio::time::sleep(FIRST_LOOKUP_RETRY * (1 << attempt)).await;
                        }
                    });
                }
                next = next.min(due.lookup);
            }
            _ = timeout_at(next, self.feeds_changed.notified()).await;
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// Newcomers take the places of remembered peers that cannot be reached.
    fn learn(self: &Arc<Self>, replica: &Arc<Replica>, peers: Vec<PeerAddr>) {
        let named = self.named_peers(&replica.settings);
        let has_changed = {
            let (state, mut health) = (self.state.lock(), replica.health.lock());
            let before = health.peers.clone();
            for peer in peers
                .into_iter()
                .filter(|peer| !named.iter().any(|named| named.address == peer.address))
            {
                let is_same = |old: &PeerAddr| {
                    old.address == peer.address || (old.id.is_some() && old.id == peer.id)
                };
                let is_dead =
                    |old: &PeerAddr| state.dials.get(old).is_some_and(|dial| dial.error.is_some());
                match (health.peers.iter().position(is_same), health.peers.len() < MAX_PEERS) {
                    (Some(at), _) if is_dead(&health.peers[at]) => health.peers[at] = peer,
                    (Some(_), _) => {}
                    (None, true) => health.peers.push(peer),
                    (None, false) => {
                        if let Some(dead) = health.peers.iter_mut().find(|old| is_dead(old)) {
                            *dead = peer;
                        }
                    }
                }
            }
            health.peers != before
        };
        if has_changed {
            self.apply_settings(replica);
            self.start_upkeep(replica);
        }
    }

    /// The DHT, and the local address through which it is reached.
    async fn dht(&self) -> Option<&(AsyncDht, IpAddr)> {
        let config = Some(self.config()).filter(|config| config.discovery.dht)?;
        let start = async || {
            let mut nodes = Vec::new();
            for node in &config.discovery.dht_bootstrap {
                nodes
                    .extend(node.resolve().await.into_iter().flatten().filter(SocketAddr::is_ipv4));
            }
            if nodes.is_empty() {
                return Err(io::Error::other("no bootstrap node resolves to an IPv4 address"));
            }
            // A DHT on this host is joined on loopback only.
            let is_local = nodes.iter().all(|node| node.ip().is_loopback());
            let ip = if is_local { Ipv4Addr::LOCALHOST } else { Ipv4Addr::UNSPECIFIED };
            let build =
                move || mainline::Dht::builder().port(0).bind_address(ip).bootstrap(&nodes).build();
            Ok((self.tasks.thread(build).await.map_err(io::Error::other)??.as_async(), ip.into()))
        };
        let dht = self.dht.get_or_try_init(start).await;
        dht.inspect_err(|error| warn!(error = error.to_string(), "cannot join the DHT")).ok()
    }
}

impl State {
    /// Tells `newcomer` of the feed's other peers that have agreed to be named.
    pub(super) fn introduce(&mut self, newcomer: PeerId, feed: DiscoveryKey) {
        let others = self
            .scheduler
            .peers_of(feed)
            .into_iter()
            .filter(|&other| other != newcomer)
            .filter_map(|other| {
                let session = self.sessions.get(&other)?;
                let connection = &session.peer.connection;
                let port = *session.listed.get(&feed)?;
                // The port that we dialled is the one that works, whatever lies between.
                let port =
                    if connection.is_outbound() { connection.address().port() } else { port };
                Some((connection.id(), SocketAddr::new(connection.address().ip(), port)))
            });
        let peers = fastrand::choose_multiple(others, MAX_PEERS);
        if !peers.is_empty() {
            self.send(newcomer, Control::Peers { feed, peers });
        }
    }
}

fn info_hash(feed: DiscoveryKey) -> mainline::Id {
    std::array::from_fn::<_, 20, _>(|at| feed.0[at]).into()
}

/// A peer may not point us at a network that is more private than its own.
fn may_dial(address: SocketAddr, teller: IpAddr) -> bool {
    let privacy = |ip: IpAddr| match ip {
        _ if ip.is_loopback() => 2,
        IpAddr::V4(ip) => u8::from(ip.is_private()),
        IpAddr::V6(ip) => u8::from(ip.is_unique_local()),
    };
    let is_unicast = match address.ip() {
        IpAddr::V4(ip) => !ip.is_broadcast() && !ip.is_link_local(),
        IpAddr::V6(ip) => !ip.is_unicast_link_local(),
    };
    is_unicast
        && address.port() != 0
        && !address.ip().is_unspecified()
        && !address.ip().is_multicast()
        && privacy(address.ip()) <= privacy(teller)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_cannot_point_us_at_a_more_private_network() {
        let check = |address: &str, teller: &str| {
            may_dial(address.parse().unwrap(), teller.parse().unwrap())
        };
        assert!(
            check("10.0.0.2:1", "10.0.0.1")
                && check("203.0.113.2:1", "10.0.0.1")
                && check("127.0.0.1:1", "::1")
        );
        for address in [
            "127.0.0.1:1",
            "10.0.0.2:1",
            "[fd00::1]:1",
            "169.254.0.1:1",
            "224.0.0.1:1",
            "0.0.0.0:1",
            "203.0.113.2:0",
        ] {
            assert!(!check(address, "203.0.113.1"), "{address}");
        }
    }
}
