//! Keeps a stream to one relay, and moves packets between it and the tunnel.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{broadcast, watch};
use tokio::time::{Instant, sleep};
use tracing::info;

use super::dial::{dial, dial_tcp, dial_udp};
use crate::names::{NodeId, PeerAddr};
use crate::net::relay::{Budget, Carrier, Frame, FrameWriter, Outbox, Ports, RawId, Refusal};
use crate::net::{NetError, RelayAt};
use crate::swarm::backoff::{Backoff, HEALTHY_SESSION};
use crate::swarm::local::LocalNode;
use crate::swarm::nat::{self, Sighting};
use crate::swarm::setbacks::Setbacks;
use crate::tasks::first_ok;

const PING_INTERVAL: Duration = Duration::from_secs(5);
/// A stream on TCP tries UDP again, at intervals that grow from the first to the last.
const FIRST_UDP_RETRY: Duration = Duration::from_secs(1);
const LAST_UDP_RETRY: Duration = Duration::from_secs(120);
const AFTER_A_REFUSAL: Duration = Duration::from_secs(3);
/// Two clones would otherwise take each other's place several times a second.
const AFTER_BEING_REPLACED: Duration = Duration::from_secs(20);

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
    pub(super) relay: NodeId,
    pub sighting: Sighting,
    pub is_welcomed: bool,
}

pub(super) struct Keeper {
    pub local: Arc<LocalNode>,
    pub relay: PeerAddr,
    pub budget: Arc<Budget>,
    pub state: watch::Sender<RelayState>,
    /// Where else the relay listens, as it last said.
    pub other_port: Arc<Mutex<OtherPort>>,
    pub absent: broadcast::Sender<RawId>,
}

/// A relay's port for the other protocol, if that is not the one that it is named with.
#[derive(Clone, Copy, Default)]
pub(super) struct OtherPort {
    pub udp: Option<u16>,
    pub tcp: Option<u16>,
}

/// Why a stream is no longer used.
#[derive(Debug, thiserror::Error)]
enum Ending {
    #[error(transparent)]
    Refused(Refusal),
    #[error(transparent)]
    Lost(#[from] NetError),
}

impl RelayState {
    /// Whether the relay has welcomed this node, or has failed to.
    pub fn is_settled(&self) -> bool {
        match self {
            Self::Connecting => false,
            Self::Connected(membership) => membership.is_welcomed,
            Self::Away(_) => true,
        }
    }
}

impl OtherPort {
    /// There is none if neither of `ports` is the `named` one, as behind a forwarded port.
    fn of(named: u16, ports: Ports) -> Self {
        let other = |other, this| (this == named && ![0, named].contains(&other)).then_some(other);
        Self { udp: other(ports.udp, ports.tcp), tcp: other(ports.tcp, ports.udp) }
    }
}

impl Keeper {
    pub async fn run(self) {
        let (mut backoff, mut udp) = (Backoff::new(), Setbacks::default());
        loop {
            let (reason, least_wait) = match self.dial(udp).await {
                Ok(carrier) => {
                    let began = Instant::now();
                    let ending = self.stay_connected(carrier, &mut udp).await;
                    if began.elapsed() >= HEALTHY_SESSION {
                        backoff = Backoff::new();
                    }
                    let least_wait = match ending {
                        Ending::Refused(Refusal::Replaced) => AFTER_BEING_REPLACED,
                        Ending::Refused(_) => AFTER_A_REFUSAL,
                        Ending::Lost(_) => Duration::ZERO,
                    };
                    (ending.to_string(), least_wait)
                }
                Err(reason) => (reason, Duration::ZERO),
            };
            let before = self.state.send_replace(RelayState::Away(reason.clone()));
            if matches!(before, RelayState::Connected(Membership { is_welcomed: true, .. })) {
                info!(relay = %self.relay.address, reason, "relay left");
            }
            sleep(backoff.next().max(least_wait)).await;
        }
    }

    async fn dial(&self, udp: Setbacks) -> Result<Carrier, String> {
        let (endpoint, OtherPort { tcp, .. }) = (&self.local.endpoint, *self.other_port.lock());
        let on_tcp = self.at_port(tcp);
        if !udp.hold().is_zero()
            && let Ok(carrier) = dial_tcp(endpoint, &on_tcp).await
        {
            return Ok(carrier);
        }
        let as_named = dial(endpoint, &self.relay);
        if tcp.is_none() {
            return as_named.await;
        }
        first_ok(as_named, dial_tcp(endpoint, &on_tcp)).await.map_err(|(reason, _)| reason)
    }

    fn at_port(&self, port: Option<u16>) -> PeerAddr {
        let address = self.relay.address.with_port(port.unwrap_or(self.relay.address.port()));
        PeerAddr { address, ..self.relay.clone() }
    }

    /// Changes from TCP to UDP when it can, since a punch needs the address that UDP shows.
    async fn stay_connected(&self, mut carrier: Carrier, udp: &mut Setbacks) -> Ending {
        loop {
            let (is_udp, began) = (carrier.remote.is_udp(), Instant::now());
            carrier = tokio::select! {
                Err(ending) = self.exchange_frames(carrier) => {
                    if is_udp {
                        let is_silent = matches!(&ending, Ending::Lost(it) if it.is_silence());
                        udp.note_end(began.elapsed(), is_silent);
                    }
                    return ending;
                }
                better = self.wait_for_udp(udp.hold()), if !is_udp => better,
            };
        }
    }

    async fn wait_for_udp(&self, hold: Duration) -> Carrier {
        let mut interval = FIRST_UDP_RETRY.max(hold);
        loop {
            sleep(interval).await;
            interval = LAST_UDP_RETRY.min(interval * 2);
            let relay = self.at_port(self.other_port.lock().udp);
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
        let mut membership = Membership { relay: id, sighting, is_welcomed: false };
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
                    Frame::Welcome(ports) => {
                        *self.other_port.lock() = OtherPort::of(self.relay.address.port(), ports);
                        if !std::mem::replace(&mut membership.is_welcomed, true) {
                            self.state.send_replace(RelayState::Connected(membership));
                            self.log_welcome(remote.protocol(), membership.sighting);
                        }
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
