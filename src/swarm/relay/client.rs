//! Keeps a stream to each relay that something needs.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, sleep, timeout};
use tracing::info;

use super::dial::{dial, dial_udp};
use crate::names::{Address, NodeId, PeerAddr};
use crate::net::relay::{Budget, Carrier, Frame, FrameWriter, Outbox, Ports, RawId, Refusal};
use crate::net::{Connection, NetError, RelayAt};
use crate::swarm::backoff::{Backoff, HEALTHY_SESSION};
use crate::swarm::local::LocalNode;
use crate::swarm::nat::{self, Sighting};
use crate::tasks::OwnedTask;

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// Longer than a direct dial's, since the relay's welcome may be yet to come.
const DIAL_TIMEOUT: Duration = Duration::from_secs(6);
/// A stream on TCP tries UDP again, at intervals that grow from the first to the last.
const FIRST_UDP_RETRY: Duration = Duration::from_secs(1);
const LAST_UDP_RETRY: Duration = Duration::from_secs(120);
/// Two clones would otherwise take each other's place several times a second.
const AFTER_BEING_REPLACED: Duration = Duration::from_secs(20);

pub(crate) struct Relays {
    local: Arc<LocalNode>,
    links: Mutex<HashMap<PeerAddr, Weak<RelayLink>>>,
    budget: Arc<Budget>,
}

/// This node stays connected to a relay for as long as this lives.
pub(crate) struct RelayLink {
    pub address: Address,
    local: Arc<LocalNode>,
    state: watch::Receiver<RelayState>,
    absent: broadcast::Sender<RawId>,
    _task: OwnedTask,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum RelayState {
    /// For the first time.
    Connecting,
    Connected(Membership),
    /// With the reason. It is being tried again.
    Away(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Membership {
    relay: NodeId,
    pub sighting: Sighting,
    /// `None` until the relay has welcomed this node.
    pub ports: Option<Ports>,
}

/// The task behind a [`RelayLink`].
struct Keeper {
    local: Arc<LocalNode>,
    relay: PeerAddr,
    budget: Arc<Budget>,
    state: watch::Sender<RelayState>,
    absent: broadcast::Sender<RawId>,
}

/// Why a stream is no longer used.
#[derive(Debug, thiserror::Error)]
enum Ending {
    #[error(transparent)]
    Refused(Refusal),
    #[error(transparent)]
    Lost(#[from] NetError),
}

impl Relays {
    pub fn new(local: Arc<LocalNode>) -> Arc<Self> {
        Arc::new(Self { local, links: Mutex::default(), budget: Arc::default() })
    }

    /// A relay that the config pins to an identity is so for every link that names it.
    pub fn link(&self, address: &Address) -> Arc<RelayLink> {
        let config = self.local.config();
        let configured = config.relays.iter().find(|relay| relay.address == *address);
        let relay = configured.cloned().unwrap_or_else(|| address.clone().into());
        let mut links = self.links.lock();
        if let Some(link) = links.get(&relay).and_then(Weak::upgrade) {
            return link;
        }
        let (local, absent) = (self.local.clone(), broadcast::Sender::new(64));
        let (sender, state) = watch::channel(RelayState::Connecting);
        let keeper = Keeper {
            local: local.clone(),
            relay: relay.clone(),
            budget: self.budget.clone(),
            state: sender,
            absent: absent.clone(),
        };
        let _task = local.tasks.spawn_owned(keeper.run());
        let link = Arc::new(RelayLink { address: address.clone(), local, state, absent, _task });
        links.retain(|_, link| link.strong_count() > 0);
        links.insert(relay, Arc::downgrade(&link));
        link
    }

    /// Where the relays see this node.
    pub fn sightings(&self) -> Vec<Sighting> {
        self.memberships().iter().map(|(_, membership)| membership.sighting).collect()
    }

    pub fn sighting_by(&self, relay: NodeId) -> Option<Sighting> {
        let memberships = self.memberships().into_iter().map(|(_, membership)| membership);
        let at_relay = memberships.filter(|membership| membership.relay == relay);
        at_relay.map(|membership| membership.sighting).max_by_key(|it| it.seen_at.is_some())
    }

    /// The relays of the config. One that has its TCP on another port is named with both.
    pub fn addresses_for_links(&self) -> Vec<Address> {
        let config = self.local.config();
        let mut addresses: Vec<_> = config.relays.iter().map(|it| it.address.clone()).collect();
        for (address, membership) in self.memberships() {
            let other = membership.ports.and_then(|ports| other_port(&address, ports));
            let is_configured = config.relays.iter().any(|relay| relay.address == address);
            addresses.extend(other.filter(|other| is_configured && !addresses.contains(other)));
        }
        addresses
    }

    fn memberships(&self) -> Vec<(Address, Membership)> {
        let links: Vec<_> = self.links.lock().values().filter_map(Weak::upgrade).collect();
        let welcomed = links.iter().filter_map(|link| match *link.state.borrow() {
            RelayState::Connected(it) if it.ports.is_some() => Some((link.address.clone(), it)),
            _ => None,
        });
        welcomed.collect()
    }
}

impl RelayLink {
    pub fn states(&self) -> watch::Receiver<RelayState> {
        self.state.clone()
    }

    /// Connects to `peer` through this relay. The error is for people to read.
    pub async fn connect(self: Arc<Self>, peer: NodeId) -> Result<Connection, String> {
        let (mut states, mut absent) = (self.states(), self.absent.subscribe());
        let state = states.wait_for(|state| *state != RelayState::Connecting).await;
        let relay = match &*state.map_err(|_| NetError::Closed.to_string())? {
            RelayState::Connected(membership) => membership.relay,
            RelayState::Away(reason) => return Err(reason.clone()),
            RelayState::Connecting => unreachable!("that was waited out"),
        };
        let connect = timeout(DIAL_TIMEOUT, self.local.endpoint.tunnel.connect(relay, peer));
        let is_absent = async { while absent.recv().await != Ok(peer.into()) {} };
        let connection = tokio::select! {
            connected = connect => match connected {
                Ok(connected) => connected.map_err(|error| error.to_string())?,
                Err(_) => return Err("the peer does not answer there".into()),
            },
            () = is_absent => return Err("the peer is not connected to it".into()),
            reason = until_away(&mut states) => return Err(reason),
        };
        connection.hold(self);
        Ok(connection)
    }
}

impl RelayState {
    /// Whether the relay has welcomed this node, or has failed to.
    pub fn is_settled(&self) -> bool {
        match self {
            Self::Connecting => false,
            Self::Connected(membership) => membership.ports.is_some(),
            Self::Away(_) => true,
        }
    }
}

impl Keeper {
    async fn run(self) {
        let mut backoff = Backoff::new();
        loop {
            let (reason, least_wait) = match dial(&self.local.endpoint, &self.relay).await {
                Ok(carrier) => {
                    let began = Instant::now();
                    let ending = self.stay_connected(carrier).await;
                    if began.elapsed() >= HEALTHY_SESSION {
                        backoff = Backoff::new();
                    }
                    let is_replaced = matches!(ending, Ending::Refused(Refusal::Replaced));
                    (ending.to_string(), is_replaced.then_some(AFTER_BEING_REPLACED))
                }
                Err(reason) => (reason, None),
            };
            let before = self.state.send_replace(RelayState::Away(reason.clone()));
            if matches!(before, RelayState::Connected(Membership { ports: Some(_), .. })) {
                info!(relay = %self.relay.address, reason, "relay left");
            }
            sleep(backoff.next().max(least_wait.unwrap_or_default())).await;
        }
    }

    /// Changes from TCP to UDP when it can, since a punch needs the address that UDP shows.
    async fn stay_connected(&self, mut carrier: Carrier) -> Ending {
        loop {
            let is_udp = carrier.remote.is_udp();
            carrier = tokio::select! {
                Err(ending) = self.exchange_frames(carrier) => return ending,
                better = self.wait_for_udp(), if !is_udp => better,
            };
        }
    }

    async fn wait_for_udp(&self) -> Carrier {
        let mut interval = FIRST_UDP_RETRY;
        loop {
            sleep(interval).await;
            interval = LAST_UDP_RETRY.min(interval * 2);
            let mut relay = self.relay.clone();
            if let RelayState::Connected(Membership { ports: Some(ports), .. }) =
                *self.state.borrow()
                && relay.address.host_and_port().1 == ports.tcp
            {
                relay.address = relay.address.with_port(ports.udp);
            }
            if let Ok(carrier) = dial_udp(&self.local.endpoint, &relay).await {
                return carrier;
            }
        }
    }

    async fn exchange_frames(&self, carrier: Carrier) -> Result<Infallible, Ending> {
        let Carrier { id, remote, mut reader, writer } = carrier;
        let outbox = Arc::new(Outbox::new(self.budget.clone()));
        outbox.send(Frame::Join { instance: self.local.instance });
        remote.trust();
        let at = RelayAt { id, address: remote.address() };
        let attachment = self.local.endpoint.tunnel.attach(at, outbox.clone());
        let sighting = Sighting { observer: at.address, seen_at: None };
        let mut membership = Membership { relay: id, sighting, ports: None };
        self.state.send_replace(RelayState::Connected(membership));

        let read = async {
            loop {
                match reader.next().await? {
                    Frame::Packets(packets) => attachment.deliver(packets).await,
                    Frame::Absent(node) => _ = self.absent.send(node),
                    Frame::Refusal(refusal) => return Err(Ending::Refused(refusal)),
                    Frame::Observed(address) if remote.is_udp() => {
                        membership.sighting.seen_at = Some(address);
                        self.state.send_replace(RelayState::Connected(membership));
                    }
                    Frame::Welcome(ports) if membership.ports.is_none() => {
                        membership.ports = Some(ports);
                        self.state.send_replace(RelayState::Connected(membership));
                        self.log_welcome(remote.protocol(), membership.sighting);
                    }
                    _ => {}
                }
            }
        };
        // After a failed write, the reader may still learn the relay's reason.
        let write = async {
            let Err(error) = write_frames(writer, &outbox).await;
            sleep(Duration::from_millis(100)).await;
            Err(error.into())
        };
        tokio::select! {
            ended = read => ended,
            ended = write => ended,
            never = keep_pinging(&outbox) => Ok(never),
        }
    }

    fn log_welcome(&self, protocol: &str, sighting: Sighting) {
        info!(
            relay = %self.relay.address,
            protocol,
            seen_at = sighting.seen_at.map(|address| address.to_string()),
            nat = nat::judge(&self.local.endpoint, &[sighting]).to_string(),
            "relay joined"
        );
    }
}

async fn write_frames(mut writer: FrameWriter, outbox: &Outbox) -> Result<Infallible, NetError> {
    loop {
        writer.add(outbox.next().await);
        while !writer.is_full()
            && let Some(frame) = outbox.try_next()
        {
            writer.add(frame);
        }
        writer.flush().await?;
    }
}

async fn keep_pinging(outbox: &Outbox) -> Infallible {
    loop {
        sleep(PING_INTERVAL).await;
        outbox.send(Frame::Ping);
    }
}

async fn until_away(states: &mut watch::Receiver<RelayState>) -> String {
    loop {
        if let RelayState::Away(reason) = &*states.borrow_and_update() {
            return reason.clone();
        }
        if states.changed().await.is_err() {
            return NetError::Closed.to_string();
        }
    }
}

/// `None` also if neither port is that of `address`, as behind a forwarded port.
fn other_port(address: &Address, Ports { udp, tcp }: Ports) -> Option<Address> {
    let other = match address.host_and_port().1 {
        port if port == udp => tcp,
        port if port == tcp => udp,
        _ => return None,
    };
    Some(address.with_port(other)).filter(|other| other.has_port() && other != address)
}
