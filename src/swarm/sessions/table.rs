//! The sessions and the open feeds of a node, and the scheduler that plans between them.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::flow::Flow;
use crate::feed::Summary;
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::names::NodeId;
use crate::net::{Control, Goodbye};
use crate::replication::{Action, Announcement, Outcome, PeerId, Reputation, RequestId, Scheduler};
use crate::swarm::local::LocalNode;
use crate::swarm::peer::{Outgoing, Peer};

/// Enough for an offer of every feed that a node can hold. A peer that lets more pile up is
/// not reading.
const MAX_OUTBOX: usize = 1 << 17;

/// Does no I/O. It leaves messages and requests for the tasks of each session to send.
pub(crate) struct SessionTable {
    pub(super) local: Arc<LocalNode>,
    /// The port that other peers may be told to dial, or 0.
    pub(super) listed_port: u16,
    pub(super) scheduler: Scheduler,
    pub(super) reputation: Reputation<NodeId>,
    pub(super) feeds: HashMap<DiscoveryKey, OpenFeed>,
    pub(super) sessions: BTreeMap<PeerId, Session>,
    pub(super) is_leaving: bool,
    /// The feeds that have awaited blocks.
    pub(super) awaiting: watch::Sender<HashSet<DiscoveryKey>>,
    requests: HashMap<RequestId, CancellationToken>,
    /// When the timer task wakes next.
    alarm_at: Option<std::time::Instant>,
}

pub(super) struct OpenFeed {
    pub replica: Arc<Replica>,
    /// The state that the scheduler was last told of.
    pub summary: Summary,
    /// Counts the proofs from peers that did not verify.
    pub rejections: u64,
}

/// One connection to a peer.
pub(super) struct Session {
    pub peer: Arc<Peer>,
    pub since: Instant,
    pub hello: Option<Hello>,
    pub shares: HashMap<DiscoveryKey, Share>,
    /// For each feed, how many of the addresses that it is wanted from lead to this peer.
    pub dialled: HashMap<DiscoveryKey, usize>,
    /// For each feed whose peers may be told of this one, the port that it listens on.
    pub listed: HashMap<DiscoveryKey, u16>,
    /// The nodes that this peer has offered to pass a punch on to.
    pub introducible: HashSet<NodeId>,
    /// The feeds whose allowlist has been logged as keeping this peer out.
    pub barred: HashSet<DiscoveryKey>,
    pub flows: HashMap<DiscoveryKey, Flow>,
    pub outbox: VecDeque<Control>,
    /// Whether the peer has asked for a feed since the last look for idleness.
    pub was_used: bool,
}

/// What a peer says of itself in its first message.
pub(crate) struct Hello {
    pub instance: u64,
    /// With control characters escaped.
    pub agent: String,
}

/// The state of one feed on one connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Share {
    /// We sent `Open`, and have no reply.
    Offered,
    /// The peer sent `Close`, and we mean to offer again.
    Refused,
    /// Both sent `Open`, and we have no verified head from the peer yet.
    Open,
    /// We are asking for the peer's newest head.
    Confirming {
        was_heard: bool,
    },
    Heard,
}

/// What a session tells its peer next.
pub(crate) enum NextMessage {
    Ready(Control),
    /// The feed's files may be needed to make a message of this.
    Announce(Arc<Replica>, Announcement),
}

impl Share {
    pub fn is_open(self) -> bool {
        matches!(self, Self::Open | Self::Confirming { .. } | Self::Heard)
    }
}

impl Session {
    pub fn new(peer: Arc<Peer>) -> Self {
        Self {
            peer,
            since: Instant::now(),
            hello: None,
            shares: HashMap::new(),
            dialled: HashMap::new(),
            listed: HashMap::new(),
            introducible: HashSet::new(),
            barred: HashSet::new(),
            flows: HashMap::new(),
            outbox: VecDeque::new(),
            was_used: false,
        }
    }

    /// False as soon as the session is being ended.
    pub fn is_live(&self) -> bool {
        self.peer.end_reason().is_none()
    }
}

impl SessionTable {
    pub(super) fn new(local: Arc<LocalNode>) -> Self {
        Self {
            local,
            listed_port: 0,
            scheduler: Scheduler::default(),
            reputation: Reputation::default(),
            feeds: HashMap::new(),
            sessions: BTreeMap::new(),
            is_leaving: false,
            awaiting: watch::Sender::default(),
            requests: HashMap::new(),
            alarm_at: None,
        }
    }

    pub fn replica(&self, feed: DiscoveryKey) -> Option<Arc<Replica>> {
        self.feeds.get(&feed).map(|open| open.replica.clone())
    }

    /// Wakes those who wait for something about `feed`.
    pub fn notify(&self, feed: DiscoveryKey) {
        if let Some(open) = self.feeds.get(&feed) {
            open.replica.notify();
        }
    }

    pub fn send(&mut self, peer: PeerId, message: Control) {
        let Some(session) = self.sessions.get_mut(&peer) else { return };
        if session.outbox.len() >= MAX_OUTBOX {
            return session.peer.dismiss(Goodbye::Protocol);
        }
        session.outbox.push_back(message);
        session.peer.has_news.notify_one();
    }

    /// The outbox goes first, so that a feed's `Open` precedes its updates.
    pub fn next_message(&mut self, peer: PeerId) -> Option<NextMessage> {
        if let Some(message) = self.sessions.get_mut(&peer)?.outbox.pop_front() {
            return Some(NextMessage::Ready(message));
        }
        let announcement = self.scheduler.poll_announcement(peer)?;
        Some(NextMessage::Announce(self.replica(announcement.feed)?, announcement))
    }

    pub fn finish_request(&mut self, id: RequestId, outcome: Outcome) {
        self.requests.remove(&id);
        self.scheduler.handle_outcome(Instant::now().into_std(), id, outcome);
    }

    /// Hands what the scheduler asks for to the sessions.
    pub(super) fn dispatch(&mut self) {
        while let Some(action) = self.scheduler.poll_action(Instant::now().into_std()) {
            match action {
                Action::Request { id, peer, feed, query } => {
                    if let (Some(session), Some(replica)) =
                        (self.sessions.get(&peer), self.replica(feed))
                    {
                        let cancel = CancellationToken::new();
                        self.requests.insert(id, cancel.clone());
                        session.peer.request(Outgoing::Planned { id, replica, query, cancel });
                    }
                }
                Action::Cancel(id) => {
                    if let Some(request) = self.requests.remove(&id) {
                        request.cancel();
                    }
                }
                Action::NoteGone(feed) => self.note_gone(feed),
                Action::Announce(peer) => {
                    if let Some(session) = self.sessions.get(&peer) {
                        session.peer.has_news.notify_one();
                    }
                }
            }
        }
    }

    pub(super) fn note_gone(&self, feed: DiscoveryKey) {
        let is_awaiting = self.scheduler.awaited(feed).is_some();
        let has_turned = self.awaiting.send_if_modified(|feeds| {
            if is_awaiting { feeds.insert(feed) } else { feeds.remove(&feed) }
        });
        let Some(replica) = self.replica(feed) else { return };
        let wanted = || replica.wanted().unwrap_or_default();
        if replica.gone().set(self.scheduler.gone_from_peers(feed), wanted) || has_turned {
            replica.notify();
        }
    }

    /// Returns whether the timer task must now wake earlier than it knows.
    pub(super) fn advance_alarm(&mut self) -> bool {
        let Some(due) = self.scheduler.poll_timeout() else { return false };
        let is_earlier = self.alarm_at.is_none_or(|at| due < at);
        if is_earlier {
            self.alarm_at = Some(due);
        }
        is_earlier
    }

    /// Returns when to call this again.
    pub(super) fn handle_alarm(&mut self) -> Option<std::time::Instant> {
        self.scheduler.handle_timeout(Instant::now().into_std());
        self.alarm_at = self.scheduler.poll_timeout();
        self.alarm_at
    }
}
