//! What the handles of maps and folders share: a version, and peers to ask about it.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncWrite, AsyncWriteExt};
use tokio::sync::OnceCell;

use super::Feed;
use super::demand::Demand;
use super::items::{Items, Outlet};
use super::walk::{Purpose, Walker};
use crate::error::{Error, ErrorKind, Result};
use crate::feed::ReadError;
use crate::home::{Pin, Replica};
use crate::proto::Question;
use crate::proto::question::Topic;
use crate::trees::question::{self, Answered, Held};
use crate::trees::reach::{Whole, last_whole};
use crate::trees::versions::{BlockSource, Commit, FeedKind, HeldOnly, Version};
use crate::trees::witness::{ProofForm, TreeError};

#[derive(Clone)]
pub(crate) struct Versioned {
    pub feed: Feed,
    pub kind: FeedKind,
    /// `None` is the newest version, whichever that is at the time.
    pub at: Option<u64>,
    /// Once peers were needed they stay connected, so that later questions find the feed open.
    peers: Arc<OnceCell<Demand>>,
}

impl Versioned {
    pub fn new(feed: &Feed, kind: FeedKind) -> Self {
        Self { feed: feed.clone(), kind, at: None, peers: Arc::default() }
    }

    pub fn at(&self, version: u64) -> Self {
        Self { at: Some(version), ..self.clone() }
    }

    /// Answers from what is held, or else with one request, or else by fetching blocks.
    pub async fn ask(&self, topic: Topic) -> Result<Answered> {
        let question = Question { version: self.at, stream: false, topic: Some(topic) };
        let ask = async {
            let _pin = self.pin();
            let early = async { Ok(self.ask_early(&question).await) };
            if let (Some(answered), ()) = tokio::try_join!(biased; early, self.find_head())? {
                return Ok(answered);
            }
            if let Some(answered) = self.ask_held(&question).await? {
                return Ok(answered);
            }
            match self.ask_peers(&question).await? {
                Some(answered) => Ok(answered),
                None => {
                    let evaluate = move |walker: &mut Walker| {
                        walker.purpose = Purpose::FindVersion;
                        Ok(question::evaluate(walker, &question)?)
                    };
                    self.feed.walk(evaluate).await
                }
            }
        };
        self.advised(ask.await).await.map_err(self.feed.failed("read"))
    }

    /// Runs `work` on the version that this handle is at.
    pub async fn walk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Walker, Version) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.find_head().await?;
        let (kind, at) = (self.kind, self.at);
        let work = move |walker: &mut Walker| {
            walker.purpose = Purpose::FindVersion;
            let version = Version::find(walker, kind, at)?;
            work(walker, version)
        };
        self.advised(self.feed.walk(work).await).await
    }

    /// If the newest version cannot be had, adds to the error which one can.
    async fn advised<T>(&self, result: Result<T>) -> Result<T> {
        // The search is too much work to do for each client of a frugal handle.
        let may_advise = self.at.is_none() && !self.feed.is_frugal;
        let error = match result {
            Err(error) if error.kind() == ErrorKind::Unavailable && may_advise => error,
            result => return result,
        };
        let kind = self.kind;
        let find = move |walker: &mut Walker| suggest_version(walker, kind);
        let Ok(Some(advice)) = self.feed.walk(find).await else { return Err(error) };
        let message = format_args!("{error}; {advice}");
        Err(Error::new(ErrorKind::Unavailable, message))
    }

    /// Writes the evidence for `topic`, and returns the answer.
    pub async fn prove(
        &self,
        topic: Topic,
        form: ProofForm,
        output: &mut (impl AsyncWrite + Unpin),
    ) -> Result<Answered> {
        let stream = form == ProofForm::Stream;
        let question = Question { version: self.at, stream, topic: Some(topic) };
        let prove = async {
            let work = move |walker: &mut Walker, _| {
                Ok(question::prove(walker, &question, question::MAX_PROOF_FILE)?)
            };
            let (bytes, answered) = self.walk(work).await?;
            output.write_all(&bytes).await?;
            output.flush().await?;
            Ok(answered)
        };
        prove.await.map_err(self.feed.failed("prove"))
    }

    /// This version, and then each before it that is not pruned, down to version 1.
    pub fn history(&self) -> Items<Commit> {
        self.stream(|walker, version, outlet| {
            let mut next = Some(version).filter(|version| version.number > 0);
            while let Some(version) = next {
                outlet.send(&walker.waiter(), version.commit())?;
                next = version.previous(walker)?;
            }
            Ok(())
        })
    }

    /// Keeps the version that this handle is at from being pruned, for work of several steps.
    pub fn pin(&self) -> Pin {
        let newest = self.feed.replica.store().summary().length.saturating_sub(1);
        // An old version's commit block is not known yet, so all are pinned. The clients of a
        // frugal handle must not be able to hold up pruning in that way.
        let may_be_any = self.at.is_some() && !self.feed.is_frugal;
        self.feed.replica.pins().pin(if may_be_any { 0 } else { newest })
    }

    /// The commit block of version `number` or of an earlier one. 0 if that would take a peer.
    pub async fn held_commit_up_to(&self, number: u64) -> u64 {
        let kind = self.kind;
        let find = move |walker: &mut Walker| {
            let held = &mut HeldOnly(walker);
            let Some(newest) = Version::newest_held(held, kind)? else { return Ok(0) };
            let number = number.min(newest.number);
            Ok(newest.seek(held, number)?.block)
        };
        self.feed.walk(find).await.unwrap_or(0)
    }

    /// Streams what `work` finds from the version that this handle is at.
    pub fn stream<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Walker, Version, &Outlet<T>) -> Result<()> + Send + 'static,
    ) -> Items<T> {
        self.produce(|this, outlet| async move {
            this.walk(move |walker, version| work(walker, version, &outlet))
                .await
                .map_err(this.feed.failed("read"))
        })
    }

    pub fn produce<T: Send + 'static, F: Future<Output = Result<()>> + Send + 'static>(
        &self,
        work: impl FnOnce(Self, Outlet<T>) -> F,
    ) -> Items<T> {
        Items::produce(&self.feed.swarm().local.tasks, |outlet| work(self.clone(), outlet))
    }

    /// The two versions of a diff from version `from` to `to`, in either direction.
    pub fn pair(walker: &mut Walker, from: u64, to: Version) -> Result<[Version; 2]> {
        Ok([Version::find(walker, to.kind, Some(from))?, to])
    }

    /// Waits until the feed has more than `length` blocks, for as long as it takes.
    pub async fn wait_beyond(&self, length: u64) -> Result<()> {
        let _peers = self.peers.get_or_init(async || Demand::new(&self.feed)).await;
        self.feed.replica.wait_until(|summary| summary.length > length).await
    }

    /// Once a head is known, the handle waits for blocks for as long as it takes, unless it has a
    /// timeout. So a follower outlasts a full disk, or a peer that leaves right after its head.
    pub async fn become_patient(&mut self) -> Result<()> {
        self.find_head().await?;
        self.feed.timeout.get_or_insert(Duration::MAX);
        Ok(())
    }

    /// Peers are asked for their head if they were named, or if none is known.
    async fn find_head(&self) -> Result<()> {
        if let Some(version) =
            self.at.filter(|at| (1..self.feed.first_unpruned().version).contains(at))
        {
            return Err(TreeError::Pruned(version).into());
        }
        let summary = self.feed.replica.store().summary();
        if summary.length == 0 || !self.feed.peers.is_empty() {
            self.connect().await?;
        }
        match self.feed.replica.kind() {
            Some(kind) if kind != self.kind => {
                Err(TreeError::Kind(kind.to_string(), self.kind.to_string()).into())
            }
            _ if self.feed.replica.store().summary().length == 0 => {
                Err(Error::new(ErrorKind::Unavailable, "no version of it is known yet"))
            }
            _ => self.feed.check_can_read(self.feed.cipher().as_ref()),
        }
    }

    async fn connect(&self) -> Result<&Demand> {
        let connect = async || {
            // A frugal handle goes by the head that is held, and does not wait for a newer one.
            if self.feed.is_frugal && self.feed.replica.store().summary().length > 0 {
                return Ok(Demand::new(&self.feed));
            }
            let demand = Demand::with_fresh_heads(&self.feed);
            match self.feed.replica.store().summary().length {
                0 if demand.has_peers() => demand.head().await?,
                _ => _ = demand.try_head().await,
            }
            Ok(demand)
        };
        self.peers.get_or_try_init(connect).await
    }

    /// A question and its answer are in the clear, and a peer may be blind. So none is asked about
    /// an encrypted feed. Nor is one asked without room for the commit blocks that an answer brings.
    async fn ask_peers(&self, question: &Question) -> Result<Option<Answered>> {
        let patience = self.connect().await?.patience();
        if self.feed.is_encrypted() {
            return Ok(None);
        }
        let keeping = self.feed.keeping(0).await?;
        if keeping.is_nothing() {
            return Ok(None);
        }
        Ok(self.feed.swarm().fetcher.ask(&self.feed.replica, question, patience).await)
    }

    /// With nothing held and one peer, no other head can matter. The question then goes out with
    /// the offer of the feed, which saves a round trip.
    async fn ask_early(&self, question: &Question) -> Option<Answered> {
        let replica = &self.feed.replica;
        let is_new = replica.store().summary().length == 0;
        if !is_new || self.feed.all_peers().len() != 1 || self.feed.is_encrypted() {
            return None;
        }
        let demand = Demand::new(&self.feed);
        self.feed.swarm().fetcher.ask_early(replica, question, demand.patience()).await
    }

    /// `None` if a block is missing, or peers that were not asked yet may know of the version.
    async fn ask_held(&self, question: &Question) -> Result<Option<Answered>> {
        let (question, cipher) = (question.clone(), self.feed.cipher());
        let evaluate = move |replica: &Replica| {
            question::evaluate(&mut Held::new(replica.store()).decrypting(cipher), &question)
        };
        match self.feed.swarm().upkeep.run(&self.feed.replica, evaluate).await? {
            Err(TreeError::Source(error))
                if matches!(error.downcast_ref(), Some(ReadError::Missing(_))) =>
            {
                Ok(None)
            }
            Err(TreeError::NoSuchVersion { .. }) if self.peers.get().is_none() => Ok(None),
            answered => Ok(Some(answered?)),
        }
    }
}

/// Names an older version that can be read: one that is whole here, or else one that a peer has.
fn suggest_version(walker: &mut Walker, kind: FeedKind) -> Result<Option<String>> {
    let (length, held) = (walker.length(), &mut HeldOnly(walker));
    let newest = Version::newest_held(held, kind)?;
    if let Whole::Found(Version { number, block, .. }, _) = last_whole(held, newest)? {
        let advice = format!("version {number} is whole here, and `--at {number}` reads it");
        return Ok((block + 1 < length).then_some(advice));
    }
    let (sessions, id) = (&walker.feed.swarm().sessions, walker.feed.replica.id());
    let lacking = walker.feed.replica.store().held(|held| held.gaps(0..length).collect());
    let never_came = sessions.unavailable(id, lacking).without(&sessions.given_up_by_any(id));
    let Some(gap) = never_came.iter().next() else { return Ok(None) };
    walker.purpose = Purpose::FindVersion;
    Ok(Version::find_before(walker, kind, gap.start)?.map(|Version { number, .. }| {
        format!("a peer has version {number}, so try `--at {number}`, or an earlier one")
    }))
}

impl fmt::Debug for Versioned {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} at {:?}", self.feed, self.at)
    }
}
