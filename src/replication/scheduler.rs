//! The scheduler for all feeds and all peers of a node.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use super::pace::Pace;
use super::plan::{Asking, TakeOver};
use super::queue::UniqueQueue;
use super::state::{Bookmarks, Doubled, FeedState, Remote, Request};
use super::{
    Action, Announcement, Keeping, Lacking, MAX_REQUESTS, Outcome, PeerId, Policy, Report,
    RequestId, Want, WantId,
};
use crate::feed::{Changes, Query};
use crate::keys::DiscoveryKey;
use crate::names::NodeId;
use crate::runs::Runs;

/// After this long, other peers are asked for the same. The request itself stays open, since
/// its peer may be the only one.
pub(crate) const OVERDUE: Duration = Duration::from_secs(3);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LAST_RETRY: Duration = Duration::from_secs(30);
/// The most runs that are remembered of one peer's copy of a feed. The highest are forgotten.
const MAX_REMOTE_RUNS: usize = 1 << 18;

/// Call `handle_*` with what happened, then `poll_action` until it returns `None`.
#[derive(Debug, Default)]
pub(crate) struct Scheduler {
    rng: fastrand::Rng,
    pub(super) feeds: BTreeMap<DiscoveryKey, FeedState>,
    peers: BTreeMap<PeerId, Peer>,
    /// The feed of each request in flight.
    requests: BTreeMap<RequestId, DiscoveryKey>,
    next_request: u64,
    /// Peers that may have something to be asked.
    ready: UniqueQueue<PeerId>,
    timers: BTreeSet<(Instant, Timer)>,
    actions: VecDeque<Action>,
}

#[derive(Debug, Default)]
struct Peer {
    pace: Pace,
    bytes_in_flight: u64,
    requests_in_flight: u32,
    feeds: BTreeSet<DiscoveryKey>,
    /// Feeds that may have something to ask or to tell. They take turns.
    ready: UniqueQueue<DiscoveryKey>,
    news: UniqueQueue<DiscoveryKey>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Overdue(RequestId),
    Retry(PeerId, DiscoveryKey),
    /// An idle peer may take over a request of another.
    Idle(PeerId, DiscoveryKey),
}

impl Scheduler {
    /// A scheduler whose choices are the same in every run.
    #[cfg(test)]
    pub fn seeded(seed: u64) -> Self {
        Self { rng: fastrand::Rng::with_seed(seed), ..Self::default() }
    }

    /// Adds a feed, or records what changed in our copy of it.
    pub fn handle_changes(&mut self, key: DiscoveryKey, changes: &Changes) {
        let feed = self.feeds.entry(key).or_default();
        let has_shrunk = changes.summary.length < feed.summary.length;
        feed.summary = changes.summary;
        feed.loose.clone_from(&changes.loose);
        feed.unflushed.clone_from(&changes.unflushed);
        feed.held.remove_all(&changes.lost);
        feed.held.insert_all(&changes.gained);
        if has_shrunk || !changes.lost.is_empty() {
            feed.drop_bookmarks();
        }
        feed.is_lacking_stale |= !changes.lost.is_empty()
            || !changes.gained.shared_with(&feed.policy.cleared).is_empty();
        for remote in feed.remotes.values_mut() {
            remote.told.stale.insert_all(&changes.gained);
            remote.told.stale.insert_all(&changes.lost);
            remote.told.tree_grew |= changes.tree_grew;
            remote.asked_head &= !has_shrunk;
            // A head that was linked comes loose again if it arrives anew after a clear.
            remote.asked_consistency.retain(|length| changes.loose.contains(length));
        }
        self.review(key);
    }

    pub fn remove_feed(&mut self, key: DiscoveryKey) {
        self.peers_of(key).into_iter().for_each(|peer| self.handle_close(peer, key));
        self.feeds.remove(&key);
    }

    /// Sets, replaces or withdraws a want.
    pub fn set_want(&mut self, key: DiscoveryKey, id: WantId, want: Option<Want>) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        for remote in feed.remotes.values_mut() {
            remote.asked_bytes.remove(&id);
            remote.bookmarks.wants.remove(&id);
        }
        match want {
            Some(want) => feed.wants.insert(id, want),
            None => feed.wants.remove(&id),
        };
        self.review(key);
    }

    pub fn set_policy(&mut self, key: DiscoveryKey, policy: Policy) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        if policy.is_writer {
            // It may want its first blocks back, but has no source that could say they are gone.
            feed.gone.insert(0..feed.policy.cleared.first_absent());
        }
        (feed.policy, feed.is_lacking_stale) = (policy, true);
        feed.drop_bookmarks();
        self.actions.push_back(Action::NoteGone(key));
        self.review(key);
    }

    /// Brings back what [`Self::gone_from_peers`] was before a restart.
    pub fn restore_gone(&mut self, key: DiscoveryKey, gone: Runs) {
        if let Some(feed) = self.feeds.get_mut(&key) {
            feed.gone = gone;
            self.review(key);
        }
    }

    /// While one of `suppliers` is not connected, no more blocks from `first` on are taken for gone.
    pub fn set_suppliers(&mut self, key: DiscoveryKey, suppliers: Vec<NodeId>, first: u64) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        if feed.suppliers != suppliers || feed.first_awaitable != first {
            (feed.suppliers, feed.first_awaitable) = (suppliers, first);
            self.review(key);
        }
    }

    /// A paused feed is served, but nothing is fetched for it.
    pub fn set_paused(&mut self, key: DiscoveryKey, paused: bool) {
        if let Some(feed) = self.feeds.get_mut(&key) {
            feed.paused = paused;
            self.review(key);
        }
    }

    /// The feed is now shared with `id`.
    pub fn handle_open(&mut self, id: PeerId, key: DiscoveryKey) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        let peer = self.peers.entry(id).or_default();
        if peer.feeds.insert(key) {
            let mut remote = Remote::default();
            remote.told.stale = feed.held.clone();
            feed.remotes.insert(id, Box::new(remote));
            feed.pusher.get_or_insert(id);
            self.review(key);
        }
    }

    pub fn handle_close(&mut self, id: PeerId, key: DiscoveryKey) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        let Some(remote) = feed.remotes.remove(&id) else { return };
        if let Some(at) = remote.retry_at {
            self.timers.remove(&(at, Timer::Retry(id, key)));
        }
        if feed.pusher == Some(id) {
            feed.pusher = feed.remotes.keys().next().copied();
        }
        if let Some(peer) = self.peers.get_mut(&id) {
            peer.feeds.remove(&key);
        }
        self.review(key);
    }

    pub fn handle_disconnect(&mut self, id: PeerId) {
        let feeds = self.peers.remove(&id).map(|peer| peer.feeds).unwrap_or_default();
        feeds.into_iter().for_each(|key| self.handle_close(id, key));
    }

    pub fn handle_report(&mut self, id: PeerId, key: DiscoveryKey, report: &Report) {
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        let Some(remote) = feed.remotes.get_mut(&id) else { return };
        remote.heard = true;
        remote.identity = report.sender;
        let lacked = |run| feed.held.gaps(run).any(|gap| !feed.policy.cleared.covers(gap));
        remote.has_been_ahead = remote.has_been_ahead || report.gained.iter().any(lacked);
        remote.follows = report.follow;
        remote.length = remote.length.max(report.length);
        let Keeping { durable, delivered, marked, lacking } = &report.keeping;
        (remote.durable, remote.delivered, remote.marked) = (*durable, *delivered, *marked);
        if let Some(Lacking { gone, cleared }) = lacking {
            let known =
                |runs: &Runs| runs.within(0..remote.length.max(feed.summary.length)).collect();
            remote.lacking = Some(Lacking { gone: known(gone), cleared: known(cleared) });
        }
        // A request that crossed this news has failed through no fault of its other blocks.
        if !remote.failed.shared_with(&report.lost).is_empty() {
            remote.failed = Runs::default();
        }
        if lacking.is_some() || !report.gained.is_empty() {
            remote.bookmarks = Bookmarks::default();
        }
        remote.has.remove_all(&report.lost);
        remote.has.insert_all(&report.gained);
        let excess = remote.has.run_count().saturating_sub(MAX_REMOTE_RUNS);
        let first_excess = remote.has.iter().rev().take(excess).last();
        if let Some(run) = first_excess {
            remote.has.remove(run.start..u64::MAX);
        }
        remote.asked_head = false;
        remote.asked_consistency.clear();
        remote.asked_bytes.clear();
        if report.length > feed.reported_length {
            feed.reported_length = report.length;
            feed.pusher = Some(id);
        }
        self.review(key);
    }

    /// Report the feed's changes as well, before the next poll.
    pub fn handle_outcome(&mut self, now: Instant, id: RequestId, outcome: Outcome) {
        let Some((key, request)) = self.finish(id) else { return };
        let (Some(feed), Some(peer)) =
            (self.feeds.get_mut(&key), self.peers.get_mut(&request.peer))
        else {
            return;
        };
        let Some(remote) = feed.remotes.get_mut(&request.peer) else { return };
        match (&request.query, outcome) {
            (Query::Consistency(_), _) => remote.vetted = true,
            (Query::Head | Query::Marks { .. }, Outcome::Stored) => {}
            (Query::Head, Outcome::Dropped) => remote.asked_head = false,
            (_, Outcome::Stored) => {
                remote.backoff = Duration::ZERO;
                peer.pace.answered(request.bytes, now - request.sent);
                if let Some(want) = request.want {
                    feed.wants.remove(&want);
                }
            }
            (_, Outcome::Dropped) => {
                if let Some(want) = request.want {
                    remote.asked_bytes.remove(&want);
                }
            }
            (Query::Blocks(blocks), Outcome::Failed) if !remote.has.covers(blocks.clone()) => {}
            (query, Outcome::Failed) => {
                match query {
                    Query::Blocks(blocks) => remote.failed.insert(blocks.clone()),
                    Query::Marks { .. } => remote.has_failed_marks = true,
                    _ => {}
                }
                if remote.retry_at.is_none() {
                    remote.backoff = (remote.backoff * 2).clamp(FIRST_RETRY, LAST_RETRY);
                    let at = *remote.retry_at.insert(now + remote.backoff);
                    self.timers.insert((at, Timer::Retry(request.peer, key)));
                }
            }
        }
        self.review(key);
    }

    /// When to call [`Self::handle_timeout`]. `None` while nothing is in flight or to be retried.
    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while self.poll_timeout().is_some_and(|at| at <= now) {
            let changed = match self.timers.pop_first() {
                Some((_, Timer::Overdue(id))) => self.mark_overdue(id),
                Some((_, Timer::Retry(peer, key))) => self.allow_retry(peer, key),
                Some((_, Timer::Idle(_, key))) => Some(key),
                None => None,
            };
            if let Some(key) = changed {
                self.review(key);
            }
        }
    }

    pub fn poll_action(&mut self, now: Instant) -> Option<Action> {
        if let Some(action) = self.actions.pop_front() {
            return Some(action);
        }
        while let Some(peer) = self.ready.pop() {
            if let Some(action) = self.next_request_to(peer, now) {
                self.ready.push(peer);
                return Some(action);
            }
        }
        None
    }

    /// Call this whenever `id` can take another message.
    pub fn poll_announcement(&mut self, id: PeerId) -> Option<Announcement> {
        let peer = self.peers.get_mut(&id)?;
        while let Some(key) = peer.news.pop() {
            let Some(feed) = self.feeds.get_mut(&key) else { continue };
            if let Some(announcement) = feed.announce(key, id) {
                peer.news.push(key);
                return Some(announcement);
            }
        }
        None
    }

    /// Returns whether blocks that a peer pushed should be stored. Call this before storing them,
    /// so that they are not pushed back to it.
    pub fn handle_push(&mut self, id: PeerId, key: DiscoveryKey, blocks: Range<u64>) -> bool {
        let Some(feed) = self.feeds.get_mut(&key) else { return false };
        if let Some(remote) = feed.remotes.get_mut(&id) {
            remote.has.insert(blocks.clone());
            remote.pushed_length = blocks.end;
            remote.has_been_ahead = true;
            remote.bookmarks = Bookmarks::default();
        }
        let is_caught_up = feed.held.end() >= blocks.start;
        if let Some(peer) = self.peers.get_mut(&id).filter(|_| is_caught_up) {
            peer.pace.pushed();
        }
        let fits = blocks.end - blocks.start <= feed.blocks_per_answer(u64::MAX);
        fits && feed.is_running() && feed.wanted(blocks.clone()).covers(blocks)
    }

    fn next_request_to(&mut self, id: PeerId, now: Instant) -> Option<Action> {
        let peer = self.peers.get_mut(&id).filter(|peer| peer.requests_in_flight < MAX_REQUESTS)?;
        while let Some(key) = peer.ready.pop() {
            let Some(feed) = self.feeds.get_mut(&key) else { continue };
            // Each feed may have one request beyond the window, so a bulk copy starves no other.
            if peer.bytes_in_flight >= peer.pace.window && feed.requests_to(id).next().is_some() {
                continue;
            }
            let is_idle = peer.requests_in_flight == 0;
            let asking =
                Asking { peer: id, size: peer.pace.request_size(), random: self.rng.u64(..) };
            let plan = match feed.plan(&asking) {
                Some(plan) => plan,
                None if !is_idle => continue,
                None => match feed.take_over(id, peer.pace.patience(), now) {
                    Some(TakeOver::Now(plan)) => plan,
                    Some(TakeOver::NotBefore(at)) => {
                        self.timers.insert((at, Timer::Idle(id, key)));
                        continue;
                    }
                    None => continue,
                },
            };
            peer.ready.push(key);
            peer.bytes_in_flight += plan.bytes;
            peer.requests_in_flight += 1;
            self.next_request += 1;
            let request = RequestId(self.next_request);
            let query = plan.query.clone();
            feed.requests.insert(
                request,
                Request {
                    peer: id,
                    query,
                    want: plan.want,
                    bytes: plan.bytes,
                    sent: now,
                    overdue: false,
                    doubled: plan.doubles,
                },
            );
            self.requests.insert(request, key);
            self.timers.insert((now + OVERDUE, Timer::Overdue(request)));
            return Some(Action::Request { id: request, peer: id, feed: key, query: plan.query });
        }
        None
    }

    /// After any change to a feed: cancels what is no longer needed, and wakes its peers.
    fn review(&mut self, key: DiscoveryKey) {
        self.cancel_needless(key);
        let Some(feed) = self.feeds.get_mut(&key) else { return };
        if feed.update_gone() {
            self.actions.push_back(Action::NoteGone(key));
        }
        feed.advance_stored_bookmarks();
        for &id in feed.remotes.keys() {
            let Some(peer) = self.peers.get_mut(&id) else { continue };
            peer.ready.push(key);
            self.ready.push(id);
            if feed.has_news_for(id) && peer.news.push(key) {
                self.actions.push_back(Action::Announce(id));
            }
        }
    }

    fn cancel_needless(&mut self, key: DiscoveryKey) {
        let Some(feed) = self.feeds.get(&key) else { return };
        let is_needed = |request: &Request| {
            feed.is_running() && feed.remotes.contains_key(&request.peer) && feed.needs(request)
        };
        let needless: Vec<_> = feed
            .requests
            .iter()
            .filter(|(_, request)| !is_needed(request))
            .map(|(&id, _)| id)
            .collect();
        for id in needless {
            if let Some((_, request)) = self.finish(id)
                && request.doubled == Doubled::Original
                && !request.overdue
                && let Some(peer) = self.peers.get_mut(&request.peer)
            {
                peer.pace.fell_behind();
            }
            self.actions.push_back(Action::Cancel(id));
        }
    }

    fn finish(&mut self, id: RequestId) -> Option<(DiscoveryKey, Request)> {
        let key = self.requests.remove(&id)?;
        let request = self.feeds.get_mut(&key)?.requests.remove(&id)?;
        self.timers.remove(&(request.sent + OVERDUE, Timer::Overdue(id)));
        if let Some(peer) = self.peers.get_mut(&request.peer) {
            peer.bytes_in_flight -= request.bytes;
            peer.requests_in_flight -= 1;
            self.ready.push(request.peer);
        }
        Some((key, request))
    }

    fn mark_overdue(&mut self, id: RequestId) -> Option<DiscoveryKey> {
        let key = *self.requests.get(&id)?;
        let request = self.feeds.get_mut(&key)?.requests.get_mut(&id)?;
        request.overdue = true;
        let peer = self.peers.get_mut(&request.peer)?;
        peer.pace.fell_behind();
        Some(key)
    }

    fn allow_retry(&mut self, peer: PeerId, key: DiscoveryKey) -> Option<DiscoveryKey> {
        let remote = self.feeds.get_mut(&key)?.remotes.get_mut(&peer)?;
        remote.retry_at = None;
        remote.failed = Runs::default();
        remote.has_failed_marks = false;
        remote.asked_head = false;
        remote.asked_bytes.clear();
        Some(key)
    }
}
