//! A call that waits for peers: whom it asks, how long it waits, and what it says if it gives up.

use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Feed;
use crate::error::{Error, ErrorKind, Result};
use crate::names::PeerAddr;
use crate::replication::Want;
use crate::runs::Runs;
use crate::swarm::{Heads, SourceState, Sources};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
/// Without a timeout of the caller's, how long peers get to answer for the first time.
const FIRST_CONTACT: Duration = Duration::from_secs(10);
/// Once one peer has told its head, how long the others get to tell a longer one.
pub(super) const STRAGGLERS: Duration = Duration::from_secs(1);
/// Of many peers that fail, an error names this many.
const MAX_NAMED_PEERS: usize = 8;
/// A look at thousands of runs is slow. After one that took longer than this, a call rests for
/// [`REST`] times as long, and so leaves the time to the transfer.
const SLOW_LOOK: Duration = Duration::from_micros(250);
const REST: u32 = 8;
const LONGEST_REST: Duration = Duration::from_millis(250);
/// Stands for no timeout, and is far from overflowing an `Instant`.
const FOREVER: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Keeps a feed's peers connected for as long as it lives.
pub(crate) struct Demand {
    feed: Feed,
    sources: Sources,
    patience: Duration,
    rejections: u64,
}

/// The state of what a call waits for.
pub(crate) enum Step {
    Done,
    /// Any number that changes when progress is made.
    Waiting(u64),
    /// Like `Waiting`, for blocks that a peer has. Any answer that is arriving is progress too.
    Fetching(u64),
}

impl Demand {
    pub fn new(feed: &Feed) -> Self {
        Self::with_sources(feed, Heads::AsHeard)
    }

    /// Peers that are connected already are asked for their heads again.
    pub fn with_fresh_heads(feed: &Feed) -> Self {
        Self::with_sources(feed, Heads::AskAgain)
    }

    /// Never times out, unless the feed's handle has a timeout.
    pub fn patient(self) -> Self {
        Self { patience: self.feed.timeout.unwrap_or(FOREVER).min(FOREVER), ..self }
    }

    pub fn patience(&self) -> Duration {
        self.patience
    }

    pub fn states(&self) -> Vec<SourceState> {
        self.sources.states()
    }

    pub fn states_by_peer(&self) -> Vec<(PeerAddr, SourceState)> {
        self.sources.addresses().iter().cloned().zip(self.sources.states()).collect()
    }

    pub fn has_peers(&self) -> bool {
        !self.sources.addresses().is_empty()
            || self.feed.swarm().sessions.is_shared(self.feed.replica.id())
    }

    /// Waits until the newest head of at least one peer is stored.
    pub async fn head(&self) -> Result<()> {
        let is_heard = || match self.sources.states() {
            states if states.is_empty() => self.has_peers(),
            states => states.contains(&SourceState::Heard),
        };
        self.until("the head", || Step::when(is_heard() && self.feed.replica.pause().is_none()))
            .await?;
        _ = timeout(STRAGGLERS, self.until("the head", || Step::when(self.have_all_answered())))
            .await;
        Ok(())
    }

    /// Like [`Self::head`], but gives up as soon as every peer has failed once.
    pub async fn try_head(&self) -> bool {
        let is_heard = || self.sources.states().contains(&SourceState::Heard);
        _ = self.until("the head", || Step::when(is_heard() || self.have_all_answered())).await;
        is_heard() && self.head().await.is_ok()
    }

    /// Waits a while for every peer to answer or fail, and returns how each did.
    pub async fn answers(&self) -> Vec<(PeerAddr, SourceState)> {
        let mut changed = self.feed.replica.changes();
        _ = timeout(FIRST_CONTACT, async {
            while !self.have_all_answered() && changed.changed().await.is_ok() {}
        })
        .await;
        self.states_by_peer()
    }

    /// Fetches `blocks` ahead of background work, and waits until all are held, have expired here
    /// or are gone. Returns those that are gone.
    pub async fn blocks(&self, blocks: &Runs, mut progress: impl FnMut(u64)) -> Result<Runs> {
        let replica = &self.feed.replica;
        let _want = self.feed.swarm().sessions.want(replica.id(), Want::Blocks(blocks.clone()));
        let mut missing = blocks.clone();
        let step = || {
            missing = replica.store().held(|held| missing.without(held));
            missing.remove(0..replica.expired());
            let awaited = missing.without(&self.gone());
            progress(blocks.count() - awaited.count());
            if awaited.is_empty() {
                Step::Done
            } else {
                self.waiting_for(&awaited, awaited.count())
            }
        };
        self.until("the missing blocks", step).await?;
        Ok(missing)
    }

    /// The blocks that nobody will send. There are none while a peer has yet to answer or fail.
    fn gone(&self) -> Runs {
        let gone = self.feed.swarm().sessions.gone(self.feed.replica.id());
        if gone.is_empty() || self.have_all_answered() { gone } else { Runs::default() }
    }

    /// The run of [`Self::gone`] blocks from `block` on.
    pub fn gone_from(&self, block: u64) -> Option<Range<u64>> {
        let gone = self.feed.swarm().sessions.gone_from(self.feed.replica.id(), block);
        gone.filter(|_| self.have_all_answered())
    }

    /// Whether the version of a map or a folder with this commit block has been pruned: later blocks
    /// were given up, and no peer offers some of the `blocks` that it needs.
    ///
    /// Peers name only the last of the many runs that pruning leaves, so that is all there is to go by.
    pub fn is_pruned(&self, commit_block: u64, blocks: &Runs) -> bool {
        let (sessions, replica) = (&self.feed.swarm().sessions, &self.feed.replica);
        let own = || {
            replica.settings().read(|record| record.pruned.block.max(record.pruned.missed.end()))
        };
        let missing = || replica.store().held(|held| blocks.without(held));
        commit_block < sessions.peers_horizon(replica.id()).max(own())
            && self.have_all_answered()
            && !sessions.unavailable(replica.id(), missing()).is_empty()
    }

    /// Runs `fetch`, unless [`Self::is_pruned`] holds before it has ended.
    pub async fn unless_pruned<T>(
        &self,
        commit_block: u64,
        blocks: &Runs,
        fetch: impl Future<Output = Result<T>>,
    ) -> Result<Option<T>> {
        let mut changes = self.feed.replica.changes();
        let pruned = async {
            let mut look_began = Instant::now();
            while !self.is_pruned(commit_block, blocks) {
                rest_after(look_began.elapsed()).await;
                if changes.changed().await.is_err() {
                    break;
                }
                look_began = Instant::now();
            }
        };
        tokio::select! {
            biased;
            () = pruned => Ok(None),
            fetched = fetch => fetched.map(Some),
        }
    }

    /// Returns why the feed is paused, once it is.
    pub async fn until_paused(&self) -> Error {
        let mut changes = self.feed.replica.changes();
        loop {
            if let Some(pause) = self.feed.replica.pause() {
                return pause.reason.context("the feed is paused");
            } else if changes.changed().await.is_err() {
                return Error::closed();
            }
        }
    }

    /// The step of a call that lacks `blocks`, and whose progress is `marker`.
    pub fn waiting_for(&self, blocks: &Runs, marker: u64) -> Step {
        let unavailable =
            self.feed.swarm().sessions.unavailable(self.feed.replica.id(), blocks.clone());
        if unavailable == *blocks { Step::Waiting(marker) } else { Step::Fetching(marker) }
    }

    /// Waits until `step` is done. It is called again after each change to the feed.
    pub async fn until(&self, what: impl Display, mut step: impl FnMut() -> Step) -> Result<()> {
        let replica = &self.feed.replica;
        let mut changed = replica.changes();
        let (mut marker, mut deadline) = (None, Instant::now());
        let (began, mut had_answer) = (Instant::now(), false);
        loop {
            let look_began = Instant::now();
            let (now, arrival) = match step() {
                Step::Done => return Ok(()),
                Step::Waiting(now) => (now, None),
                Step::Fetching(now) => (now, replica.arrivals().last_progress()),
            };
            if marker.replace(now) != Some(now) {
                deadline = Instant::now() + self.patience;
            }
            deadline = arrival.map_or(deadline, |at| deadline.max(at + self.patience));
            if replica.store().summary().forked {
                return Err(replica.fork_error());
            }
            // A frugal read goes on at the size cap, without storing.
            if let Some(pause) = replica.pause()
                && pause.reason.kind() == ErrorKind::TooLarge
                && !self.feed.is_frugal
            {
                return Err(pause.reason);
            }
            let states = self.sources.states();
            had_answer |= self.feed.swarm().sessions.is_shared(replica.id());
            let limit = match self.feed.timeout {
                _ if had_answer || self.is_enduring() => deadline,
                None if states.iter().all(|state| *state == SourceState::Refused) => began,
                None => began + FIRST_CONTACT,
                Some(_) if states.is_empty() => began,
                Some(_) => deadline,
            };
            // Arriving bytes wake nobody, so the end of a wait is a reason to look once more.
            if Instant::now() >= limit {
                return Err(self.explain(&what, &states));
            }
            rest_after(look_began.elapsed()).await;
            let woken =
                replica.closing().run_until_cancelled(timeout_at(limit, changed.changed())).await;
            _ = woken.ok_or_else(Error::closed)?;
        }
    }

    fn with_sources(feed: &Feed, heads: Heads) -> Self {
        Self {
            rejections: feed.swarm().sessions.rejections(feed.replica.id()),
            sources: feed.swarm().dialler.sources(feed.replica.id(), feed.all_peers(), heads),
            patience: feed.timeout.unwrap_or(DEFAULT_TIMEOUT).min(FOREVER),
            feed: feed.clone(),
        }
    }

    /// A follower of a feed that is known to exist outlasts its peers' absence.
    fn is_enduring(&self) -> bool {
        let replica = &self.feed.replica;
        let is_subscribed = replica.settings().following().is_some();
        let exists = replica.store().summary().length > 0 || is_subscribed;
        let may_be_dialled = is_subscribed && self.feed.swarm().local.is_serving();
        let may_meet_peers = may_be_dialled || !self.sources.addresses().is_empty();
        self.patience == FOREVER && exists && may_meet_peers
    }

    fn have_all_answered(&self) -> bool {
        !self.sources.states().iter().any(SourceState::is_pending)
    }

    fn explain(&self, what: &dyn Display, states: &[SourceState]) -> Error {
        let replica = &self.feed.replica;
        if let Some(pause) = replica.pause() {
            return pause.reason.context("the feed is paused");
        }
        if self.feed.swarm().sessions.rejections(replica.id()) > self.rejections {
            return Error::new(
                ErrorKind::Verification,
                format_args!("no peer sent {what} with a proof that verifies; try another peer"),
            );
        }
        let awaited = self.feed.swarm().sessions.awaited(replica.id());
        let reason = |(address, state)| explain_peer(address, state, what);
        let mut peers: Vec<_> = self.sources.addresses().iter().zip(states).collect();
        // One that has answered is the likelier cause than an address that never worked.
        peers.sort_by_key(|&(_, state)| *state != SourceState::Heard);
        let mut reasons: Vec<_> = peers.into_iter().map(reason).collect();
        if reasons.len() > MAX_NAMED_PEERS {
            let others = reasons.split_off(MAX_NAMED_PEERS).len();
            reasons.push(format!("`feedmesh doctor` tells of the other {others} peers"));
        }
        reasons.splice(0..0, awaited.map(|awaited| awaited.to_string()));
        let message = if reasons.is_empty() {
            format!("this copy lacks {what}; use --peer to say where to fetch from")
        } else {
            reasons.join(". ")
        };
        Error::new(ErrorKind::Unavailable, message)
    }
}

impl Step {
    pub fn when(is_done: bool) -> Self {
        if is_done { Self::Done } else { Self::Waiting(0) }
    }
}

/// Why the peer at `address` has not sent `what`.
fn explain_peer(address: &PeerAddr, state: &SourceState, what: &dyn Display) -> String {
    match state {
        SourceState::Resolving(_) => format!("the resolver does not answer for {address}"),
        SourceState::Connecting | SourceState::Connected if !address.relays.is_empty() => {
            format!(
                "{address} does not answer, neither there nor at its relay {}",
                address.relays[0]
            )
        }
        SourceState::Connecting | SourceState::Connected => format!(
            "{address} does not answer; \
             check that a daemon listens there and that UDP gets through"
        ),
        SourceState::Heard => {
            format!("{address} has the feed, but did not send {what} in time")
        }
        SourceState::Refused => {
            format!("{address} does not have this feed or will not share it; check the key")
        }
        SourceState::Unreachable(error) => format!("{address} is unreachable: {error}"),
    }
}

/// Call this between the looks at a feed that changes with every answer.
pub(super) async fn rest_after(look: Duration) {
    if look > SLOW_LOOK {
        sleep(LONGEST_REST.min(look * REST)).await;
    }
}

/// Fails if there are blocks in `gone`.
pub(super) fn none_gone(gone: Runs) -> Result<()> {
    gone.iter().next().map_or(Ok(()), |blocks| Err(gone_error(blocks, "")))
}

pub(super) fn gone_error(blocks: Range<u64>, advice: &str) -> Error {
    let cause = "they have expired or were cleared, and no connected peer has them";
    Error::new(ErrorKind::Unavailable, format_args!("blocks {blocks:?} are gone: {cause}{advice}"))
}
