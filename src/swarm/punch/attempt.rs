//! The punches that are under way, and what arrives for each.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::failure::PunchError;
use crate::names::NodeId;
use crate::net::{Connection, Party, Punch, Receiver, Sender, Step};
use crate::replication::PeerId;
use crate::swarm::peer::Peer;
use crate::swarm::sessions::Sessions;

/// Each sends packets to addresses that a peer has named, so they are few.
const MAX_ATTEMPTS: usize = 64;
const MAX_ATTEMPTS_BY_ONE_PEER: usize = 16;
const STEP_TIMEOUT: Duration = Duration::from_secs(5);
const QUEUED: usize = 16;

#[derive(Default)]
pub(super) struct Attempts(Mutex<HashMap<u64, Inbox>>);

/// The way that the steps of a punch take.
#[derive(Clone)]
pub(super) struct Channel {
    /// The other node on a relayed connection, or else a peer that both share.
    pub peer: Arc<Peer>,
    pub other: NodeId,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Caller,
    Callee,
}

/// One side of one punch. Its ticket is free again when this is dropped.
pub(super) struct Attempt {
    pub ticket: u64,
    pub role: Role,
    pub channel: Channel,
    pub arrivals: mpsc::Receiver<Candidate>,
    steps: mpsc::Receiver<Step>,
    sessions: Arc<Sessions>,
    attempts: Arc<Attempts>,
}

/// A direct connection whose client has sent the ticket, and the stream that it did so on.
pub(super) struct Candidate {
    pub connection: Connection,
    pub sender: Sender,
    pub receiver: Receiver,
}

struct Inbox {
    peer: PeerId,
    other: NodeId,
    steps: mpsc::Sender<Step>,
    arrivals: mpsc::Sender<Candidate>,
}

impl Attempts {
    /// `None` if there are too many, or the ticket is taken.
    pub fn begin(
        self: &Arc<Self>,
        sessions: &Arc<Sessions>,
        channel: Channel,
        role: Role,
        ticket: u64,
    ) -> Option<Attempt> {
        let mut inboxes = self.0.lock();
        let by_peer = inboxes.values().filter(|inbox| inbox.peer == channel.peer.id).count();
        let allowed = if channel.is_introduction() { MAX_ATTEMPTS_BY_ONE_PEER } else { 1 };
        if inboxes.len() >= MAX_ATTEMPTS || by_peer >= allowed || inboxes.contains_key(&ticket) {
            return None;
        }
        let ((step_sender, steps), (arrival_sender, arrivals)) =
            (mpsc::channel(QUEUED), mpsc::channel(QUEUED));
        let (peer, other) = (channel.peer.id, channel.other);
        inboxes.insert(ticket, Inbox { peer, other, steps: step_sender, arrivals: arrival_sender });
        let (sessions, attempts) = (sessions.clone(), self.clone());
        Some(Attempt { ticket, role, channel, arrivals, steps, sessions, attempts })
    }

    pub fn deliver_step(&self, channel: &Channel, ticket: u64, step: Step) {
        if let Some(inbox) = self.0.lock().get(&ticket)
            && (inbox.peer, inbox.other) == (channel.peer.id, channel.other)
        {
            _ = inbox.steps.try_send(step);
        }
    }

    pub fn is_expecting(&self, id: NodeId) -> bool {
        self.0.lock().values().any(|inbox| inbox.other == id)
    }

    pub fn deliver_candidate(&self, ticket: u64, candidate: Candidate) {
        if let Some(inbox) = self.0.lock().get(&ticket)
            && inbox.other == candidate.connection.id()
        {
            _ = inbox.arrivals.try_send(candidate);
        }
    }
}

impl Channel {
    pub fn is_introduction(&self) -> bool {
        self.other != self.peer.connection.id()
    }

    pub fn send(&self, sessions: &Sessions, ticket: u64, step: Step) {
        let party = if self.is_introduction() { Party::To(self.other) } else { Party::Peer };
        sessions.lock().send_punch(self.peer.id, Punch { ticket, party, step });
    }
}

impl Attempt {
    pub fn send(&self, step: Step) {
        self.channel.send(&self.sessions, self.ticket, step);
    }

    pub async fn next_step(&mut self) -> Result<Step, PunchError> {
        match timeout(STEP_TIMEOUT, self.steps.recv()).await {
            Ok(Some(Step::Declined)) => Err(PunchError::Declined),
            Ok(Some(step)) => Ok(step),
            _ => Err(PunchError::Silent),
        }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        self.attempts.0.lock().remove(&self.ticket);
    }
}
