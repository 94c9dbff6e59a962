//! Requests and their answers, in both directions.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tracing::{debug, warn};

use super::inbound::Arrival;
use super::session::Peer;
use super::share::Share;
use super::{State, Swarm};
use crate::feed::{AcceptError, Answer, Query, Store, Summary};
use crate::keys::DiscoveryKey;
use crate::net::{Control, NetError, Receiver, Request, Sender};
use crate::node::replica::Replica;
use crate::replication::{Outcome, PeerId, RequestId};
use crate::trees::question;

/// Answers up to this size overtake larger ones.
const SMALL_ANSWER: u64 = 64 << 10;
/// The small answers, and the large ones, that one connection has in memory at a time.
const ANSWERS_AT_ONCE: usize = 2;

/// What the requests of one connection share.
struct Serving {
    small: Semaphore,
    large: Semaphore,
}

impl Swarm {
    pub(super) fn start_request(
        self: &Arc<Self>,
        state: &mut State,
        id: RequestId,
        peer: PeerId,
        feed: DiscoveryKey,
        query: Query,
    ) {
        let (Some(session), Some(replica)) = (state.sessions.get(&peer), state.replica(feed))
        else {
            return;
        };
        let (swarm, peer, cancel) = (self.clone(), session.peer.clone(), CancellationToken::new());
        state.requests.insert(id, cancel.clone());
        self.tasks.spawn(async move {
            if let Some(outcome) =
                cancel.run_until_cancelled(swarm.fetch(&peer, &replica, query)).await
            {
                swarm.with(|state| {
                    state.requests.remove(&id);
                    state.scheduler.handle_outcome(Instant::now().into_std(), id, outcome);
                });
            }
        });
    }

    /// Asks a peer for its newest head. Its share is not `Heard` until it has answered.
    pub(super) fn confirm_head(
        self: &Arc<Self>,
        state: &mut State,
        peer: PeerId,
        feed: DiscoveryKey,
    ) {
        let (Some(session), Some(replica)) = (state.sessions.get(&peer), state.replica(feed))
        else {
            return;
        };
        let Some(before @ (Share::Open | Share::Heard)) = state.share(peer, feed) else { return };
        let (swarm, peer) = (self.clone(), session.peer.clone());
        state.set_share(peer.id, feed, Some(Share::Confirming));
        self.tasks.spawn(async move {
            let outcome = swarm.fetch(&peer, &replica, Query::Head).await;
            swarm.with(|state| {
                if state.share(peer.id, feed) == Some(Share::Confirming)
                    && !peer.connection.is_closed()
                {
                    state.set_share(
                        peer.id,
                        feed,
                        Some(if outcome == Outcome::Stored { Share::Heard } else { before }),
                    );
                }
            });
        });
    }

    /// Verifies and stores what `peer` sent, and draws the consequences of a failure.
    pub(super) async fn store(
        self: &Arc<Self>,
        peer: &Peer,
        replica: &Arc<Replica>,
        arrival: Arrival,
        accept: impl FnOnce(&Store) -> Result<(), AcceptError> + Send + 'static,
    ) -> Outcome {
        let Arrival { asked, grace, query, blocks, bytes } = arrival;
        let work = move |replica: &Replica| {
            let result = replica.accept(accept);
            if blocks > 0 && matches!(result, Ok(Ok(()))) {
                replica.story.lock().fetched(asked, blocks, bytes);
            }
            result
        };
        let turn = if bytes > SMALL_ANSWER { self.bulk.acquire().await.ok() } else { None };
        let result = self.run(replica, work).await;
        drop(turn);
        let reason = match result {
            Ok(Ok(Ok(()))) => {
                if bytes > 0 {
                    self.count_fetched(peer, replica, bytes);
                }
                return Outcome::Stored;
            }
            Err(_) | Ok(Ok(Err(AcceptError::Forked))) => return Outcome::Dropped,
            Ok(Ok(Err(error @ AcceptError::Overlap(_)))) => {
                warn!(
                    feed = replica.label(),
                    peer = peer.label(),
                    reason = error.to_string(),
                    "blocks refused"
                );
                return Outcome::Failed;
            }
            Ok(Ok(Err(AcceptError::Invalid(error)))) => {
                let request = query.as_ref().map_or("news".into(), Query::to_string);
                warn!(
                    feed = replica.label(),
                    peer = peer.label(),
                    address = %peer.connection.address(),
                    request,
                    reason = error.to_string(),
                    "proof rejected"
                );
                replica.rejections.fetch_add(1, Relaxed);
                self.totals.rejected.fetch_add(1, Relaxed);
                self.note(peer.id, replica.id, |flow| {
                    flow.last_error = Some(format!("{request} rejected: {error}"))
                });
                // A question stays a secret from a peer that has not proven the feed's key.
                if let Some(query) = query
                    && self.shared_replica(peer, replica.id).is_some()
                {
                    self.with(|state| {
                        state.send(peer.id, Control::Rejected(Request { feed: replica.id, query }))
                    });
                }
                self.record_fault(peer, asked.checked_sub(grace).unwrap_or(asked));
                return Outcome::Failed;
            }
            Ok(Ok(Err(error))) => error.into(),
            Ok(Err(error)) => error,
        };
        self.pause(replica, reason, bytes);
        Outcome::Dropped
    }

    /// Answers a peer's requests. QUIC's stream limit bounds how many are open.
    pub(super) async fn serve(self: &Arc<Self>, peer: &Arc<Peer>) -> Result<(), NetError> {
        let permits = || Semaphore::new(ANSWERS_AT_ONCE);
        let serving = Arc::new(Serving { small: permits(), large: permits() });
        let mut answers = JoinSet::new();
        loop {
            tokio::select! {
                streams = peer.connection.accept_request() => {
                    let swarm = self.clone();
                    let peer = peer.clone();
                    let serving = serving.clone();
                    let streams = streams?;
                    answers.spawn(async move { swarm.answer(&peer, &serving, streams).await });
                }
                Some(ended) = answers.join_next() => match ended {
                    Ok(Err(error)) if error.is_violation() => return Err(error),
                    _ => {}
                },
            }
        }
    }

    /// Sends one request, and waits for its answer.
    pub(super) async fn exchange(
        self: &Arc<Self>,
        peer: &Peer,
        replica: &Replica,
        query: Query,
    ) -> Option<Answer> {
        // A download is limited by when it is asked for.
        let expected = expected_size(&query, replica.store.summary()).min(2 << 20);
        self.download.take(expected, expected <= SMALL_ANSWER).await;
        let request = Request { feed: replica.id, query };
        let exchange = async {
            let (sender, receiver) = peer.connection.open_request().await?;
            sender.request(&request).await?;
            receiver.response(&peer.large_answers).await
        };
        let reason = match exchange.await {
            Ok(Some(answer)) => {
                self.download.charge(answer.data_length().saturating_sub(expected));
                return Some(answer);
            }
            Ok(None) => "the peer cannot answer".into(),
            Err(error) => {
                let reason = error.to_string();
                if error.is_violation() {
                    self.punish(peer, error);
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
            self.note(peer.id, replica.id, |flow| {
                flow.last_error = Some(format!("{}: {reason}", request.query))
            });
        }
        None
    }

    async fn fetch(self: &Arc<Self>, peer: &Peer, replica: &Arc<Replica>, query: Query) -> Outcome {
        let asked = Instant::now();
        let Some(answer) = self.exchange(peer, replica, query.clone()).await else {
            return Outcome::Failed;
        };
        let arrival = Arrival::answering(query.clone(), asked, &answer);
        self.store(peer, replica, arrival, move |store| store.accept(&query, &answer)).await
    }

    async fn answer(
        self: &Arc<Self>,
        peer: &Peer,
        serving: &Serving,
        (sender, receiver): (Sender, Receiver),
    ) -> Result<(), NetError> {
        let request = receiver.request().await?;
        let Some((replica, query)) = request.and_then(|request| self.permit(peer, request)) else {
            return sender.response(None, &self.upload).await;
        };
        let is_small = expected_size(&query, replica.store.summary()) <= SMALL_ANSWER;
        if is_small {
            sender.raise_priority();
        }
        let _turn = if is_small { &serving.small } else { &serving.large }.acquire().await;
        let read = move |replica: &Replica| match &query {
            Query::Question(question) => {
                Ok(question::answer_peer(&replica.store, question).map(Answer::Evidence))
            }
            query => replica.store.answer(query),
        };
        let answer = match self.run(&replica, read).await {
            Ok(Err(error)) => {
                warn!(
                    feed = replica.label(),
                    peer = peer.label(),
                    error = error.to_string(),
                    "cannot serve a request"
                );
                None
            }
            result => result.ok().and_then(Result::ok).flatten(),
        };
        let bytes = answer.as_ref().map_or(0, Answer::data_length);
        peer.requests_served.fetch_add(1, Relaxed);
        sender.response(answer, &self.upload).await?;
        peer.connection.grow_send_window(self.count_served(peer, replica.id, bytes));
        Ok(())
    }

    /// The feed and the query of a request that this peer may make.
    fn permit(
        &self,
        peer: &Peer,
        Request { feed, query }: Request,
    ) -> Option<(Arc<Replica>, Query)> {
        let Query::Sealed(sealed) = query else {
            return Some((self.shared_replica(peer, feed)?, query));
        };
        // As with `Open`, the work is the same whether or not the feed is here.
        let replica = self.state.lock().replica(feed);
        let key = replica.as_ref().map_or(self.id.0, |replica| replica.store.key());
        let question = peer.connection.unseal(&key, sealed)?;
        let replica = replica.filter(|replica| replica.settings.allows(peer.connection.id()))?;
        Some((replica, Query::Question(question.into())))
    }

    /// Returns the connection's total.
    pub(super) fn count_served(&self, peer: &Peer, feed: DiscoveryKey, bytes: u64) -> u64 {
        self.totals.served.fetch_add(bytes, Relaxed);
        self.note(peer.id, feed, |flow| flow.sent.add(bytes));
        peer.bytes_served.fetch_add(bytes, Relaxed) + bytes
    }
}

fn expected_size(query: &Query, summary: Summary) -> u64 {
    match query {
        Query::Blocks(blocks) => summary.bytes_of(blocks.end.saturating_sub(blocks.start)),
        Query::Bytes(bytes) => summary.bytes_of(1).max(bytes.end.saturating_sub(bytes.start)),
        Query::Consistency(_) | Query::Head | Query::Question(_) | Query::Sealed(_) => 0,
    }
}
