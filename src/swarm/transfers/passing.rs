//! Fetches blocks for one reader, in order, and stores none of them.
//!
//! The scheduler cannot do this, since it takes a want to be met only by blocks that are held.

use std::collections::{HashSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::fetch::{Arrival, Fetcher};
use crate::feed::{Answer, Query, Store};
use crate::home::Replica;
use crate::merkle::{MAX_SLICE_BLOCKS, ProofError, Slice};
use crate::replication::{OVERDUE, Pace, PeerId};
use crate::swarm::peer::Peer;
use crate::tasks::OwnedTask;

/// Leaves room among a connection's streams for the scheduler's requests.
const MAX_REQUESTS: usize = 16;
const RETRY: Duration = Duration::from_millis(250);

/// Each call wakes those who watch the replica once there is more to take. Dropping this cancels
/// its requests.
pub(crate) struct Passing {
    source: Source,
    pace: Pace,
    /// Requests for neighbouring ranges, in order.
    ahead: VecDeque<(Range<u64>, Pending)>,
    seeking: Option<(u64, Pending)>,
}

#[derive(Clone)]
struct Source {
    fetcher: Arc<Fetcher>,
    replica: Arc<Replica>,
    /// The peer that answered last, which is asked first.
    favourite: Arc<Mutex<Option<PeerId>>>,
}

struct Pending {
    answer: oneshot::Receiver<(Slice, Duration)>,
    _task: OwnedTask,
}

impl Passing {
    pub fn new(fetcher: Arc<Fetcher>, replica: Arc<Replica>) -> Self {
        let source = Source { fetcher, replica, favourite: Arc::default() };
        Self { source, pace: Pace::default(), ahead: VecDeque::new(), seeking: None }
    }

    /// The first of `blocks`, once they have arrived. Meanwhile it asks for as many as fit the link.
    pub fn take(&mut self, blocks: Range<u64>) -> Option<Slice> {
        if self.ahead.front().is_some_and(|(asked, _)| asked.start != blocks.start) {
            self.ahead.clear();
        }
        self.ask_ahead(blocks.clone());
        let (slice, took) = self.ahead.front_mut()?.1.answer.try_recv().ok()?;
        let (asked, _) = self.ahead.pop_front()?;
        self.pace.answered(slice.blocks.data().len() as u64, took);
        let rest = slice.range().end..asked.end;
        if !rest.is_empty() {
            self.ahead.push_front((rest.clone(), self.source.ask(Query::Blocks(rest))));
        }
        self.ask_ahead(slice.range().end..blocks.end);
        Some(slice)
    }

    /// The block that holds `byte`, once it has arrived.
    pub fn take_at(&mut self, byte: u64) -> Option<Slice> {
        self.seeking.take_if(|(asked, _)| *asked != byte);
        let ask = || (byte, self.source.ask(Query::Bytes(byte..byte + 1)));
        let (slice, _) = self.seeking.get_or_insert_with(ask).1.answer.try_recv().ok()?;
        self.seeking = None;
        Some(slice)
    }

    fn ask_ahead(&mut self, blocks: Range<u64>) {
        let block_size = self.source.replica.store().summary().bytes_of(1).max(1);
        let step = (self.pace.request_size() / block_size).clamp(1, MAX_SLICE_BLOCKS);
        let mut start = self.ahead.back().map_or(blocks.start, |(asked, _)| asked.end);
        while start < blocks.end
            && self.ahead.len() < MAX_REQUESTS
            && (start - blocks.start) * block_size < self.pace.window
        {
            let asked = start..blocks.end.min(start + step);
            start = asked.end;
            self.ahead.push_back((asked.clone(), self.source.ask(Query::Blocks(asked))));
        }
    }
}

impl Source {
    fn ask(&self, query: Query) -> Pending {
        let (source, (sender, answer)) = (self.clone(), oneshot::channel());
        let task = self.fetcher.tasks.spawn_owned(async move {
            let began = Instant::now();
            let slice = source.ask_until_answered(query).await;
            _ = sender.send((slice, began.elapsed()));
            source.replica.notify();
        });
        Pending { answer, _task: task }
    }

    /// Asks one more peer each time that one fails or takes long.
    async fn ask_until_answered(&self, query: Query) -> Slice {
        let (mut asked, mut running) = (HashSet::new(), JoinSet::new());
        loop {
            if let Some(peer) = self.next_peer(&query, &asked) {
                asked.insert(peer.id);
                running.spawn(self.clone().ask_peer(peer, query.clone()));
            }
            match timeout(OVERDUE, running.join_next()).await {
                Ok(Some(Ok(Some(slice)))) => return slice,
                Ok(None) => {
                    asked.clear();
                    sleep(RETRY).await;
                }
                _ => {}
            }
        }
    }

    fn next_peer(&self, query: &Query, asked: &HashSet<PeerId>) -> Option<Arc<Peer>> {
        let block = if let Query::Blocks(blocks) = query { Some(blocks.start) } else { None };
        let holders = self.fetcher.sessions.lock().holders(self.replica.id(), block);
        let favourite = *self.favourite.lock();
        let unasked = holders.into_iter().filter(|peer| !asked.contains(&peer.id));
        unasked.min_by_key(|peer| Some(peer.id) != favourite)
    }

    async fn ask_peer(self, peer: Arc<Peer>, query: Query) -> Option<Slice> {
        let asked = Instant::now();
        let answer = self.fetcher.exchange(&peer, &self.replica, query.clone()).await?;
        let arrival = Arrival::answering(query.clone(), asked, &answer);
        let check = move |store: &Store| match answer {
            Answer::Slice(slice) => store.check_slice(&query, &slice).map(|_| slice),
            _ => Err(ProofError::Kind),
        };
        let slice = self.fetcher.check(&peer, &self.replica, arrival, check).await?;
        *self.favourite.lock() = Some(peer.id);
        Some(slice)
    }
}
