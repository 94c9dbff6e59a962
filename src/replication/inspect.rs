//! What the scheduler knows of a feed and of its peers' copies. Nothing here changes it.

use super::scheduler::Scheduler;
use super::state::{FeedState, Remote};
use super::{Awaited, Lacking, PeerId, RemoteCopy};
use crate::keys::DiscoveryKey;
use crate::names::NodeId;
use crate::runs::Runs;

impl Scheduler {
    pub fn remote_copy(&self, id: PeerId, key: DiscoveryKey) -> Option<RemoteCopy> {
        let feed = self.feeds.get(&key)?;
        let remote = feed.remotes.get(&id)?;
        let length = feed.summary.length;
        let pruned = remote.lacking.as_ref().filter(|_| feed.policy.has_versions).map(Lacking::end);
        let settled = remote.delivered.max(pruned.unwrap_or(0));
        let undelivered = Runs::from(settled..length).without(&remote.has);
        let gone = remote.lacking.as_ref().map(|lacking| lacking.gone.shared_with(&undelivered));
        Some(RemoteCopy {
            length: remote.length,
            held: remote.has.count_within(0..length),
            lag: undelivered.count() - gone.map_or(0, |gone| gone.count()),
            stored: remote.durable.max(remote.delivered),
            // A peer of the first release does not say whether it subscribes.
            delivered: length.min(if remote.lacking.is_some() {
                remote.delivered
            } else {
                remote.durable
            }),
            has_been_ahead: remote.has_been_ahead,
        })
    }

    /// The blocks that all peers have said to be gone, without those that we gave up ourselves.
    pub fn gone_from_peers(&self, key: DiscoveryKey) -> Runs {
        self.feeds.get(&key).map(|feed| feed.gone.clone()).unwrap_or_default()
    }

    /// The blocks that are gone from the peers or were given up here, and that no peer offers.
    pub fn gone(&self, key: DiscoveryKey) -> Runs {
        self.feeds.get(&key).map(FeedState::unobtainable).unwrap_or_default()
    }

    pub fn awaited(&self, key: DiscoveryKey) -> Option<&Awaited> {
        self.feeds.get(&key)?.awaited.as_ref()
    }

    /// The blocks that `id` has, and that we neither hold nor have given up.
    pub fn on_offer(&self, id: PeerId, key: DiscoveryKey) -> Runs {
        let Some(feed) = self.feeds.get(&key) else { return Runs::default() };
        let lacked = |remote: &Remote| remote.has.without(&feed.held).without(&feed.policy.cleared);
        feed.remotes.get(&id).map(|remote| lacked(remote)).unwrap_or_default()
    }

    pub fn absent_suppliers(&self, key: DiscoveryKey) -> Vec<NodeId> {
        self.feeds.get(&key).map(FeedState::absent_suppliers).unwrap_or_default()
    }

    /// One past the last block that any peer has given up.
    pub fn horizon(&self, key: DiscoveryKey) -> u64 {
        self.feeds.get(&key).map_or(0, FeedState::horizon)
    }

    pub fn given_up_by_any(&self, key: DiscoveryKey) -> Runs {
        self.feeds.get(&key).map(FeedState::given_up_by_any).unwrap_or_default()
    }

    /// The greatest length that a connected peer has reported.
    pub fn peers_length(&self, key: DiscoveryKey) -> u64 {
        let remotes = self.feeds.get(&key).into_iter().flat_map(|feed| feed.remotes.values());
        remotes.map(|remote| remote.length).max().unwrap_or(0)
    }

    /// The peers that claim `block`, or any block if there is none.
    pub fn holders(&self, key: DiscoveryKey, block: Option<u64>) -> Vec<PeerId> {
        let holds = |remote: &Remote| match block {
            Some(block) => remote.has.contains(block),
            None => !remote.has.is_empty(),
        };
        let remotes = self.feeds.get(&key).into_iter().flat_map(|feed| &feed.remotes);
        remotes.filter(|(_, remote)| holds(remote)).map(|(&id, _)| id).collect()
    }

    /// Those of `blocks` that no peer claims to have.
    pub fn unavailable(&self, key: DiscoveryKey, blocks: Runs) -> Runs {
        let remotes = self.feeds.get(&key).into_iter().flat_map(|feed| feed.remotes.values());
        remotes.fold(blocks, |rest, remote| rest.without(&remote.has))
    }

    pub fn peers_of(&self, key: DiscoveryKey) -> Vec<PeerId> {
        self.feeds.get(&key).map(|feed| feed.remotes.keys().copied().collect()).unwrap_or_default()
    }
}
