//! Sends requests, and verifies and stores what peers send.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, timeout};
use tracing::{debug, warn};

use super::traffic::{SMALL_ANSWER, Traffic, expected_size};
use crate::error::Result;
use crate::feed::{AcceptError, Answer, News, Query, Store};
use crate::home::{NotStored, Replica};
use crate::keys::DiscoveryKey;
use crate::merkle::{Extension, Fork, ProofError, Slice};
use crate::net::{Brief, Control, Request, Update};
use crate::replication::{Outcome, Report};
use crate::swarm::peer::{Outgoing, Peer};
use crate::swarm::sessions::Sessions;
use crate::swarm::upkeep::Upkeep;
use crate::tasks::Tasks;
use crate::trees::versions::Header;

/// A peer with a bad disk goes on sending news until it has heard of the first rejection.
const NEWS_GRACE: Duration = Duration::from_secs(1);
const OWN_LIMIT_TICK: Duration = Duration::from_millis(100);

pub(crate) struct Fetcher {
    pub(super) sessions: Arc<Sessions>,
    upkeep: Arc<Upkeep>,
    traffic: Arc<Traffic>,
    pub(super) tasks: Tasks,
    /// One large answer is hashed on each core. More would only keep small work waiting.
    bulk: Semaphore,
}

/// Describes data from a peer that is about to be verified.
pub(super) struct Arrival {
    asked: Instant,
    /// A rejection this shortly before `asked` makes this one no further fault.
    grace: Duration,
    /// The request that it answers.
    query: Option<Query>,
    blocks: Range<u64>,
    bytes: u64,
}

impl Fetcher {
    pub fn new(
        tasks: Tasks,
        sessions: Arc<Sessions>,
        upkeep: Arc<Upkeep>,
        traffic: Arc<Traffic>,
    ) -> Arc<Self> {
        let cores = std::thread::available_parallelism().map_or(2, |cores| cores.get());
        Arc::new(Self { sessions, upkeep, traffic, tasks, bulk: Semaphore::new(cores.clamp(2, 8)) })
    }

    /// Sends a request in a task of its own, and reports its outcome to the sessions.
    pub fn start(self: &Arc<Self>, peer: &Arc<Peer>, request: Outgoing) {
        let (fetcher, peer) = (self.clone(), peer.clone());
        self.tasks.spawn(async move {
            let sessions = &fetcher.sessions;
            match request {
                Outgoing::Planned { id, replica, query, cancel } => {
                    let fetch = fetcher.fetch(&peer, &replica, query);
                    if let Some(outcome) = cancel.run_until_cancelled(fetch).await {
                        sessions.change(|table| table.finish_request(id, outcome));
                        fetcher.upkeep.note_gone(&replica);
                    }
                }
                Outgoing::ConfirmHead(replica) => {
                    let outcome = fetcher.fetch(&peer, &replica, Query::Head).await;
                    sessions.change(|table| table.finish_confirming(&peer, replica.id(), outcome));
                }
            }
        });
    }

    /// Stores the head and the wanted blocks of an update, and passes the rest to the scheduler.
    pub async fn handle_update(&self, peer: &Peer, update: Update) {
        let Update { feed, mut news, brief, gained, lost, follow, keeping } = update;
        let Some(replica) = self.sessions.lock().shared_replica(peer.id, feed) else { return };
        let (mut level, mut outcome) = (0, Outcome::Stored);
        match brief {
            Some(Brief::Level(length)) => level = length.min(replica.store().summary().length),
            Some(Brief::Extension(extension)) => match self.complete(&replica, extension).await {
                Some(completed) => news = completed,
                // The peer is then asked for its head.
                None => outcome = Outcome::Failed,
            },
            None => {}
        }
        let is_header = |push: &Slice| {
            push.range() == (0..1) && Header::of(push.blocks.data()) != Header::PLAIN_LOG
        };
        news.push.take_if(|push| {
            !is_header(push)
                && (!self.sessions.lock().handle_push(peer.id, feed, push.range())
                    || self.traffic.download.is_overdrawn())
        });

        let (sender, length) = (Some(peer.connection.id()), news.length().max(level));
        let report = Report { sender, length, gained, lost, follow, keeping };
        // Even a paused writer must learn of a longer head.
        let takes_news = replica.pause().is_none() || replica.store().is_writable();
        if news.length() > 0 && takes_news && !replica.store().knows(&news) {
            let mut arrival = Arrival::unasked(peer, news.push.as_ref());
            // A header is taken like a head, even by a copy whose first blocks have expired.
            if news.push.as_ref().is_some_and(is_header) {
                arrival.blocks = 0..0;
            }
            if !arrival.blocks.is_empty() {
                self.upkeep.note_live(&replica);
            }
            self.traffic.download.charge(arrival.bytes);
            outcome =
                self.store(peer, &replica, arrival, move |store| store.accept_news(&news)).await;
        }
        self.sessions.change(|table| table.handle_report(peer.id, feed, report, outcome));
        self.upkeep.note_gone(&replica);
    }

    pub async fn handle_fork(&self, peer: &Peer, feed: DiscoveryKey, fork: Fork) {
        let Some(replica) = self.sessions.lock().shared_replica(peer.id, feed) else { return };
        self.store(peer, &replica, Arrival::unasked(peer, None), |store| store.accept_fork(fork))
            .await;
    }

    /// Sends one request, and waits for its answer.
    pub(super) async fn exchange(
        &self,
        peer: &Peer,
        replica: &Replica,
        query: Query,
    ) -> Option<Answer> {
        let expected = expected_size(&query, replica.store().summary()).min(2 << 20);
        // A peer counts as silent until its head has come, so that must not wait behind blocks.
        if query != Query::Head {
            self.wait_for_own_limit(replica, expected).await;
        }
        let request = Request { feed: replica.id(), query };
        let arrived = |bytes: usize| replica.arrivals().count(bytes as u64);
        let exchange = async {
            let (sender, receiver) = peer.connection.open_request().await?;
            sender.request(&request).await?;
            receiver.response(&peer.large_answers, arrived).await
        };
        let reason = match exchange.await {
            Ok(Some(answer)) => {
                self.traffic.download.charge(answer.data_length().saturating_sub(expected));
                return Some(answer);
            }
            Ok(None) => "the peer cannot answer".into(),
            Err(error) => {
                let reason = error.to_string();
                if error.is_violation() {
                    self.sessions.lock().handle_violation(peer, error);
                }
                reason
            }
        };
        debug!(
            feed = replica.label(),
            peer = peer.label(),
            request = %request.query,
            reason,
            "request failed"
        );
        if matches!(request.query, Query::Blocks(_)) {
            let error = Some(format!("{}: {reason}", request.query));
            self.sessions.lock().update_flow(peer.id, replica.id(), |flow| flow.last_error = error);
        }
        None
    }

    /// Verifies and stores what `peer` sent, and draws the consequences of a failure.
    pub(super) async fn store(
        &self,
        peer: &Peer,
        replica: &Arc<Replica>,
        arrival: Arrival,
        accept: impl FnOnce(&Store) -> Result<(), AcceptError> + Send + 'static,
    ) -> Outcome {
        let (asked, blocks, bytes) = (arrival.asked, arrival.blocks.clone(), arrival.bytes);
        let upkeep = self.upkeep.clone();
        let work = move |replica: &Replica| {
            // A head that waited for its turn among the blocks would hide how far behind they are.
            if blocks.is_empty() {
                return replica.accept(accept);
            }
            replica.accept_and_trim(blocks.start, accept)?;
            upkeep.count_fetched(replica, asked, blocks.end - blocks.start, bytes);
            Ok(())
        };
        let turn = if bytes > SMALL_ANSWER { self.bulk.acquire().await.ok() } else { None };
        let result = self.upkeep.run(replica, work).await.unwrap_or(Err(NotStored::Stopped));
        drop(turn);
        match result {
            Ok(()) => {
                self.count_fetched(peer, replica, bytes);
                Outcome::Stored
            }
            Err(NotStored::Invalid(error)) => {
                self.reject(peer, replica, arrival, &error);
                Outcome::Failed
            }
            Err(NotStored::Overlap(error)) => {
                let reason = error.to_string();
                warn!(feed = replica.label(), peer = peer.label(), reason, "blocks refused");
                Outcome::Failed
            }
            Err(NotStored::Unwritten(error)) => {
                self.upkeep.pause(replica, error, bytes);
                Outcome::Dropped
            }
            Err(NotStored::Stopped) => Outcome::Dropped,
        }
    }

    /// Like [`Self::store`], for what is only verified and then handed on.
    pub(super) async fn check<T: Send + 'static>(
        &self,
        peer: &Peer,
        replica: &Arc<Replica>,
        arrival: Arrival,
        check: impl FnOnce(&Store) -> Result<T, ProofError> + Send + 'static,
    ) -> Option<T> {
        let checked = replica.clone();
        match self.tasks.blocking(move || check(checked.store())).await.ok()? {
            Ok(value) => {
                self.count_fetched(peer, replica, arrival.bytes);
                Some(value)
            }
            Err(error) => {
                self.reject(peer, replica, arrival, &error);
                None
            }
        }
    }

    pub(super) async fn fetch(&self, peer: &Peer, replica: &Arc<Replica>, query: Query) -> Outcome {
        let asked = Instant::now();
        let Some(answer) = self.exchange(peer, replica, query.clone()).await else {
            return Outcome::Failed;
        };
        let arrival = Arrival::answering(query.clone(), asked, &answer);
        self.store(peer, replica, arrival, move |store| store.accept(&query, &answer)).await
    }

    async fn complete(&self, replica: &Arc<Replica>, extension: Extension) -> Option<News> {
        if let Some(news) = replica.store().complete_at_hand(&extension) {
            return Some(news);
        }
        let complete = move |replica: &Replica| replica.store().complete(&extension);
        self.upkeep.run(replica, complete).await.ok()?
    }

    /// A download is limited by when it is asked for. The wait counts like a link of that rate.
    async fn wait_for_own_limit(&self, replica: &Replica, bytes: u64) {
        let limiter = &self.traffic.download;
        let is_urgent = bytes <= SMALL_ANSWER.min(limiter.piece_size() as u64);
        let mut turn = pin!(limiter.take(bytes, is_urgent));
        while timeout(OWN_LIMIT_TICK, &mut turn).await.is_err() {
            let passed = limiter.rate().unwrap_or(0) as f64 * OWN_LIMIT_TICK.as_secs_f64();
            replica.arrivals().count_waited(passed as u64, OWN_LIMIT_TICK);
        }
    }

    fn count_fetched(&self, peer: &Peer, replica: &Replica, bytes: u64) {
        if bytes > 0 {
            self.traffic.count_fetched(bytes);
            self.sessions
                .lock()
                .update_flow(peer.id, replica.id(), |flow| flow.received.add(bytes));
        }
    }

    /// Logs a proof that does not verify, tells the peer, and holds it against the peer.
    fn reject(&self, peer: &Peer, replica: &Replica, arrival: Arrival, error: &ProofError) {
        let (feed, Arrival { asked, grace, query, .. }) = (replica.id(), arrival);
        let request = query.as_ref().map_or("news".into(), Query::to_string);
        warn!(
            feed = replica.label(),
            peer = peer.label(),
            address = %peer.connection.address(),
            request,
            reason = error.to_string(),
            "proof rejected"
        );
        self.traffic.count_rejection();

        let mut table = self.sessions.lock();
        table.count_rejection(feed);
        let last_error = Some(format!("{request} rejected: {error}"));
        table.update_flow(peer.id, feed, |flow| flow.last_error = last_error);
        // A question stays a secret from a peer that has not proven the feed's key.
        if let Some(query) = query
            && table.shared_replica(peer.id, feed).is_some()
        {
            table.send(peer.id, Control::Rejected(Request { feed, query }));
        }
        table.record_fault(peer, asked.checked_sub(grace).unwrap_or(asked));
    }
}

impl Arrival {
    pub fn answering(query: Query, asked: Instant, answer: &Answer) -> Self {
        let (blocks, bytes) = match answer {
            Answer::Slice(slice) => (slice.range(), answer.data_length()),
            _ => (0..0, 0),
        };
        Self { asked, grace: Duration::ZERO, query: Some(query), blocks, bytes }
    }

    fn unasked(peer: &Peer, push: Option<&Slice>) -> Self {
        Self {
            asked: Instant::now(),
            grace: NEWS_GRACE + peer.connection.rtt(),
            query: push.map(|push| Query::Blocks(push.range())),
            blocks: push.map_or(0..0, Slice::range),
            bytes: push.map_or(0, |push| push.blocks.data().len() as u64),
        }
    }
}
