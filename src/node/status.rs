//! Reports on a node.

use super::lifecycle::Node;
use crate::error::ErrorKind;
use crate::report::{FeedInfo, PeerInfo, Problem, Status};

impl Node {
    /// Every feed in the home, by name and then by key.
    pub async fn list(&self) -> Vec<FeedInfo> {
        let mut feeds = Vec::new();
        for entry in self.context.catalog.entries() {
            match self.context.catalog.open(&entry).await {
                Ok(replica) if replica.is_provisional() => {}
                Ok(replica) => feeds.push(FeedInfo::of(&replica)),
                Err(error) if error.kind() == ErrorKind::Closed => {}
                Err(error) => feeds.push(FeedInfo::unopened(entry.settings(), Some(error))),
            }
        }
        feeds.sort_by_cached_key(|feed| (feed.name.is_none(), feed.name.clone(), feed.key));
        feeds
    }

    /// The connected peers, then the addresses that cannot be reached.
    pub fn peers(&self) -> Vec<PeerInfo> {
        self.context.swarm.peers()
    }

    /// A summary of the node, with its jobs and every feed that needs attention.
    pub async fn status(&self) -> Status {
        let jobs = self.jobs.report().await;
        let feeds = self.list().await;
        let connections = self.peers();
        let totals = self.context.swarm.traffic.totals();
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            id: self.id(),
            home: self.context.catalog.home().path().into(),
            running: self.local_addr().is_some(),
            listen: self.local_addr(),
            uptime_seconds: self.started.elapsed().as_secs(),
            feeds: feeds.len(),
            subscriptions: feeds.iter().filter(|feed| feed.subscribed).count(),
            peers: connections.iter().filter(|peer| peer.connected).count(),
            connections,
            bytes_fetched: totals.bytes_fetched,
            bytes_served: totals.bytes_served,
            proofs_rejected: totals.proofs_rejected,
            problems: feeds.into_iter().filter_map(Problem::of).collect(),
            jobs,
            nat: self.context.swarm.puncher.nat(),
            relay: self.context.swarm.relay_server.status(),
        }
    }
}
