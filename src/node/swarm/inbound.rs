//! Handles a peer's control messages, one after another.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::Swarm;
use super::session::Peer;
use super::share::Share;
use crate::feed::{Answer, Query};
use crate::keys::DiscoveryKey;
use crate::merkle::{Malformed, Slice};
use crate::net::{Control, Goodbye, NetError, Request, Update};
use crate::node::replica::Replica;
use crate::replication::{Outcome, Report};
use crate::text::Escaped;
use crate::trees::versions::FeedKind;

const NEWS_GRACE: Duration = Duration::from_secs(1);

impl Swarm {
    pub(super) async fn read_control(self: &Arc<Self>, peer: &Arc<Peer>) -> Result<(), NetError> {
        let mut stream = peer.connection.accept_control().await?;
        let Control::Hello { instance, agent } = stream.control().await? else {
            return Err(Malformed("start: the first message must be Hello").into());
        };
        self.greet(peer, instance, agent)?;
        loop {
            match stream.control().await? {
                Control::Hello { .. } => return Err(Malformed("second Hello").into()),
                Control::Peers { feed, peers } => self.handle_peers(peer, feed, peers),
                Control::Open { feed, capability, port } => self
                    .with(|state| state.handle_open(peer.id, feed, &capability, port, self.id.0)),
                Control::Close { feed } => self.with(|state| state.handle_close(peer.id, feed)),
                Control::Update(update) => self.handle_update(peer, *update).await,
                Control::Rejected(request) => self.handle_rejection(peer, request).await,
                Control::Forked { feed, fork } => {
                    if let Some(replica) = self.shared_replica(peer, feed) {
                        self.store(peer, &replica, Arrival::unasked(peer), move |store| {
                            store.accept_fork(Arc::unwrap_or_clone(fork))
                        })
                        .await;
                    }
                }
            }
        }
    }

    /// The feed, if this peer has proven that it knows its key.
    pub(super) fn shared_replica(&self, peer: &Peer, feed: DiscoveryKey) -> Option<Arc<Replica>> {
        let state = self.state.lock();
        state.share(peer.id, feed).filter(|share| share.is_open()).and_then(|_| state.replica(feed))
    }

    /// Keeps one connection to each process. Both sides pick the same.
    fn greet(self: &Arc<Self>, peer: &Peer, instance: u64, agent: String) -> Result<(), NetError> {
        let (id, shown) = (peer.connection.id(), Escaped(&agent).to_string());
        self.with(|state| {
            let twin = state.sessions.values().find(|other| {
                let is_live = other.peer.reason.get().is_none();
                is_live
                    && other.peer.connection.id() == id
                    && other.hello.as_ref().is_some_and(|hello| hello.0 == instance)
            });
            let is_self = id == self.id && instance == self.instance;
            if is_self
                || twin.is_some_and(|twin| twin.peer.connection.rank() < peer.connection.rank())
            {
                return Err(NetError::Dismissed(Goodbye::Duplicate));
            }
            if let Some(twin) = twin {
                twin.peer.dismiss(Goodbye::Duplicate);
            }
            if let Some(session) = state.sessions.get_mut(&peer.id) {
                session.hello = Some((instance, shown.clone()));
            }
            Ok(())
        })?;
        let direction = if peer.connection.is_outbound() { "outbound" } else { "inbound" };
        info!(
            peer = peer.label(),
            address = %peer.connection.address(),
            direction,
            agent = shown,
            "peer joined"
        );
        Ok(())
    }

    async fn handle_update(self: &Arc<Self>, peer: &Arc<Peer>, update: Update) {
        let Update { feed, mut news, gained, lost, follow, durable } = update;
        let Some(replica) = self.shared_replica(peer, feed) else { return };
        let is_header = |push: &Slice| {
            push.range() == (0..1) && FeedKind::of(push.blocks.data()) != FeedKind::Log
        };
        news.push.take_if(|push| {
            let is_wanted = is_header(push)
                || self.state.lock().scheduler.handle_push(peer.id, feed, push.range());
            !is_wanted || self.download.is_overdrawn()
        });

        let length = news.length();
        let mut outcome = Outcome::Stored;
        // Even a paused writer must learn of a longer head.
        let takes_news = replica.pause_reason().is_none() || replica.store.is_writable();
        if length > 0 && takes_news && !replica.store.knows(&news) {
            let push = news.push.as_ref();
            let arrival = Arrival {
                blocks: push.map_or(0, |push| push.blocks.count()),
                bytes: push.map_or(0, |push| push.blocks.data().len() as u64),
                query: push.map(|push| Query::Blocks(push.range())),
                ..Arrival::unasked(peer)
            };
            self.download.charge(arrival.bytes);
            outcome =
                self.store(peer, &replica, arrival, move |store| store.accept_news(&news)).await;
        }
        self.with(|state| {
            let length = if outcome == Outcome::Failed { 0 } else { length };
            state.scheduler.handle_report(
                peer.id,
                feed,
                &Report { length, gained, lost, follow, durable },
            );
            state.notify(feed);
            if outcome == Outcome::Failed {
                // Only a consistency proof or a push may have been wrong, and the head with it right.
                self.confirm_head(state, peer.id, feed);
            } else if state.share(peer.id, feed) == Some(Share::Open) {
                state.set_share(peer.id, feed, Some(Share::Heard));
            }
        });
    }

    /// The peer may be lying, so only what a recheck of our files finds is logged.
    async fn handle_rejection(self: &Arc<Self>, peer: &Peer, Request { feed, query }: Request) {
        let Some(replica) = self.shared_replica(peer, feed) else { return };
        if let Ok(Err(error)) =
            self.run(&replica, move |replica| replica.store.recheck_answer(&query)).await
        {
            warn!(
                feed = replica.label(),
                peer = peer.label(),
                error = error.to_string(),
                "cannot recheck a rejected answer"
            );
        }
    }
}

/// Describes data from a peer that is about to be verified.
pub(super) struct Arrival {
    pub asked: Instant,
    /// A rejection this shortly before `asked` makes this one no further fault.
    pub grace: Duration,
    /// The question that it answers.
    pub query: Option<Query>,
    pub blocks: u64,
    pub bytes: u64,
}

impl Arrival {
    pub fn answering(query: Query, asked: Instant, answer: &Answer) -> Self {
        let (blocks, bytes) = match answer {
            Answer::Slice(slice) => (slice.blocks.count(), answer.data_length()),
            _ => (0, 0),
        };
        Self { asked, grace: Duration::ZERO, query: Some(query), blocks, bytes }
    }

    fn unasked(peer: &Peer) -> Self {
        // A peer with a bad disk goes on sending news until it has heard of the first rejection.
        let grace = NEWS_GRACE + peer.connection.rtt();
        Self { asked: Instant::now(), grace, query: None, blocks: 0, bytes: 0 }
    }
}
