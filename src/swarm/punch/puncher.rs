//! Calls for punches and answers them, and says where this node might be reached.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::info;

use super::attempt::{Attempt, Attempts, Channel, Role};
use super::failure::PunchError;
use super::meet::{accept, meet};
use super::prime::prime;
use super::quiet::{FORGOTTEN, QuietAddresses};
use crate::keys::random;
use crate::names::NodeId;
use crate::net::{
    Connection, DIAL_TIMEOUT, MAX_CANDIDATES, Party, Punch, Reachability, Scope, Step,
    addresses_of, distance_to,
};
use crate::report::Nat;
use crate::swarm::local::LocalNode;
use crate::swarm::nat::{self, Sighting};
use crate::swarm::peer::Peer;
use crate::swarm::reachable::may_dial;
use crate::swarm::relay::Relays;
use crate::swarm::sessions::Sessions;

/// The pauses between pairs of punches grow from the first to the last.
const FIRST_PAUSE: Duration = Duration::from_secs(60);
const LAST_PAUSE: Duration = Duration::from_secs(15 * 60);
const AFTER_DECLINE: Duration = Duration::from_secs(5);

pub(crate) struct Puncher {
    local: Arc<LocalNode>,
    sessions: Arc<Sessions>,
    relays: Arc<Relays>,
    attempts: Arc<Attempts>,
    quiet: QuietAddresses,
}

impl Puncher {
    pub fn new(local: Arc<LocalNode>, sessions: Arc<Sessions>, relays: Arc<Relays>) -> Arc<Self> {
        let (attempts, quiet) = Default::default();
        Arc::new(Self { local, sessions, relays, attempts, quiet })
    }

    /// Going by the relays and the direct peers.
    pub fn nat(&self) -> Nat {
        let mut sightings = self.relays.sightings();
        let peers = self.sessions.joined();
        sightings.extend(peers.iter().filter_map(|peer| sighting_by_peer(peer)));
        nat::judge(&self.local.endpoint, &sightings)
    }

    /// Why `address` is not to be dialled now, if that is so.
    pub fn quiet_reason(&self, address: SocketAddr, node: Option<NodeId>) -> Option<PunchError> {
        self.quiet.reason(address, node)
    }

    /// Punches until a relayed connection is direct, if it is this node that has dialled. A stranger is not
    /// told where this node is, so it waits for a shared feed.
    pub async fn make_direct(&self, peer: &Arc<Peer>) {
        if !peer.connection.is_outbound() {
            return;
        }
        peer.has_proven_a_key.cancelled().await;
        let channel = Channel { peer: peer.clone(), other: peer.connection.id() };
        let (mut pause, mut is_first_of_pair) = (FIRST_PAUSE, true);
        while let Err(error) = conclude(peer, self.call(channel.clone(), None).await) {
            if error == PunchError::Declined {
                sleep(AFTER_DECLINE.mul_f64(1.0 + fastrand::f64())).await;
                continue;
            }
            sleep(if is_first_of_pair { FORGOTTEN } else { pause }).await;
            if !is_first_of_pair {
                pause = LAST_PAUSE.min(pause * 2);
            }
            is_first_of_pair = !is_first_of_pair;
        }
    }

    /// Connects to `other`, who is said to be at `address`, with the help of a peer that both share.
    pub async fn call_through(
        &self,
        introducer: Arc<Peer>,
        other: NodeId,
        address: SocketAddr,
    ) -> Result<Connection, PunchError> {
        self.call(Channel { peer: introducer, other }, Some(address)).await
    }

    /// Takes a step that `peer` has sent. If a stranger's call ends in a connection, `admit` gets it.
    pub fn handle(
        self: &Arc<Self>,
        peer: &Arc<Peer>,
        punch: Punch,
        admit: impl FnOnce(Connection) + Send + 'static,
    ) {
        let other = match punch.party {
            Party::To(other) => return self.sessions.lock().pass_on(peer, other, punch),
            Party::From(other) => other,
            Party::Peer => peer.connection.id(),
        };
        let (channel, ticket) = (Channel { peer: peer.clone(), other }, punch.ticket);
        let Step::Call(theirs) = punch.step else {
            return self.attempts.deliver_step(&channel, ticket, punch.step);
        };
        let begin = || self.attempts.begin(&self.sessions, channel.clone(), Role::Callee, ticket);
        let Some(attempt) = self.may_answer(&channel).then(begin).flatten() else {
            return channel.send(&self.sessions, ticket, Step::Declined);
        };
        if channel.is_introduction() {
            self.sessions.lock().note_introducible(peer.id, other);
        }
        let puncher = self.clone();
        self.local.tasks.spawn(async move {
            let outcome = puncher.answer(attempt, theirs).await;
            if !channel.is_introduction() {
                _ = conclude(&channel.peer, outcome);
            } else if let Ok(connection) = outcome {
                admit(connection);
            }
        });
    }

    /// Takes a connection that was dialled for a punch.
    pub async fn accept(&self, connection: Connection) {
        if self.attempts.is_expecting(connection.id()) {
            _ = timeout(DIAL_TIMEOUT, accept(&self.attempts, connection)).await;
        }
    }

    fn may_answer(&self, channel: &Channel) -> bool {
        let (config, connection) = (self.local.config(), &channel.peer.connection);
        let is_welcome = if channel.is_introduction() {
            self.sessions.lock().is_listed() && config.admits(channel.other)
        } else {
            connection.relay().is_some() && !connection.is_outbound()
        };
        is_welcome && channel.peer.has_proven_a_key.is_cancelled()
    }

    async fn call(
        &self,
        channel: Channel,
        hint: Option<SocketAddr>,
    ) -> Result<Connection, PunchError> {
        let ticket = u64::from_be_bytes(random());
        let attempt = self.attempts.begin(&self.sessions, channel, Role::Caller, ticket);
        let mut attempt = attempt.ok_or(PunchError::Declined)?;
        let ours = self.reachability(&attempt.channel).await;
        attempt.send(Step::Call(ours.clone()));
        let Step::Answer(theirs) = attempt.next_step().await? else {
            return Err(PunchError::Silent);
        };
        self.punch(attempt, &ours, &theirs, hint).await
    }

    async fn answer(
        &self,
        attempt: Attempt,
        theirs: Reachability,
    ) -> Result<Connection, PunchError> {
        let ours = self.reachability(&attempt.channel).await;
        attempt.send(Step::Answer(ours.clone()));
        self.punch(attempt, &ours, &theirs, None).await
    }

    async fn punch(
        &self,
        mut attempt: Attempt,
        ours: &Reachability,
        theirs: &Reachability,
        hint: Option<SocketAddr>,
    ) -> Result<Connection, PunchError> {
        let targets = targets(&attempt.channel, ours, theirs, hint);
        prime(&mut attempt, &self.local.endpoint, (ours, theirs), &targets).await?;
        if let Some(connection) = meet(&mut attempt, &self.local, &targets).await {
            return Ok(connection.with_direction(attempt.role == Role::Caller));
        }
        let error = PunchError::NoPath { ours: ours.nat, theirs: theirs.nat };
        for address in theirs.observed.into_iter().chain(hint) {
            self.quiet.add(address, attempt.channel.other, error);
        }
        Err(error)
    }

    async fn reachability(&self, channel: &Channel) -> Reachability {
        let sighting = match channel.peer.connection.relay() {
            Some(relay) => self.relays.sighting_by(relay.id),
            None => sighting_by_peer(&channel.peer),
        };
        let (observer, observed) =
            (channel.peer.connection.address(), sighting.and_then(|it| it.seen_at));
        // Other observers may know more of a NAT, but it is this one that shows whether one is in the way.
        let mut nat = nat::judge(&self.local.endpoint, sighting.as_slice());
        if nat == Nat::ChangesPorts
            && let known @ (Nat::Cone | Nat::Symmetric) = self.nat()
        {
            nat = known;
        }
        let is_behind_nat = observed.is_some() && nat != Nat::None;
        let distance = if is_behind_nat { distance_to(observer).await } else { 0 };
        Reachability { observed, addresses: self.own_addresses(observer, observed), nat, distance }
    }

    /// Once a Linux router has had to move a port, it gives the new one to every later destination.
    /// The relay still sees the old one, and the newest direct peer sees the new.
    fn newest_sighting(&self, observed: SocketAddr) -> Option<SocketAddr> {
        let peers = self.sessions.joined().into_iter().rev();
        let mut sightings = peers.filter_map(|peer| sighting_by_peer(&peer)?.seen_at);
        sightings.find(|seen_at| seen_at.ip() == observed.ip() && *seen_at != observed)
    }

    /// Those that ports may have moved to or be forwarded from, and those of the interfaces.
    fn own_addresses(&self, observer: SocketAddr, observed: Option<SocketAddr>) -> Vec<SocketAddr> {
        let (endpoint, config) = (&self.local.endpoint, self.local.config());
        let outside = |port: u16| observed.map(|observed| SocketAddr::new(observed.ip(), port));
        let advertised = config.advertise.iter();
        let advertised = advertised.filter_map(|it| it.literal().or(outside(it.host_and_port().1)));
        let forwarded = endpoint.local_addr().and_then(|listener| outside(listener.port()));
        let interfaces = endpoint.local_addr_for(observer).map(addresses_of).unwrap_or_default();
        let moved = observed.and_then(|observed| self.newest_sighting(observed));
        let mut addresses = Vec::new();
        for address in moved.into_iter().chain(advertised).chain(forwarded).chain(interfaces) {
            if Some(address) != observed && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        addresses.truncate(MAX_CANDIDATES);
        addresses
    }
}

/// Moves a relayed connection to the path that was found, or records why there is none.
fn conclude(peer: &Peer, outcome: Result<Connection, PunchError>) -> Result<(), PunchError> {
    let reason = outcome.as_ref().err().map(PunchError::to_string);
    let is_news = std::mem::replace(&mut *peer.punch_error.lock(), reason.clone()) != reason;
    if is_news && reason.is_some() {
        info!(peer = peer.label(), path = "relayed", reason, "punch failed");
    }
    peer.connection.move_to(outcome?);
    let address = peer.connection.address();
    info!(peer = peer.label(), address = %address, path = "direct", "path changed");
    Ok(())
}

fn sighting_by_peer(peer: &Peer) -> Option<Sighting> {
    let (observer, seen_at) = (peer.connection.direct_address()?, (*peer.sees_us_at.lock())?);
    Some(Sighting { observer, seen_at: Some(seen_at) })
}

/// The other side's private addresses are dialled only if it may be on the same network: it is behind
/// the same NAT, or what lies between is private too.
fn targets(
    channel: &Channel,
    ours: &Reachability,
    theirs: &Reachability,
    hint: Option<SocketAddr>,
) -> Vec<SocketAddr> {
    let mut scope = Scope::of(channel.peer.connection.address().ip());
    if ours.observed.zip(theirs.observed).is_some_and(|(ours, theirs)| ours.ip() == theirs.ip()) {
        scope = scope.max(Scope::Private);
    }
    let named = theirs.observed.iter().chain(&theirs.addresses).copied();
    let mut targets: Vec<_> =
        named.filter(|&address| may_dial(address, scope)).chain(hint).collect();
    targets.sort();
    targets.dedup();
    targets
}
