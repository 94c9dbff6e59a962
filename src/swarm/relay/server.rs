//! Forwards packets between the clients of this node.
//!
//! A frame names an identity and no address, and is only ever put on the stream of a client that has
//! proven that identity. So a relay cannot be made to send to anyone else.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU64};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::SetOnce;
use tokio::time::{Instant, sleep, timeout};
use tracing::{debug, info};

use super::clients::{Client, Clients, descriptors};
use crate::config::{Config, TcpListen};
use crate::merkle::Malformed;
use crate::names::NodeId;
use crate::net::relay::{
    Budget, Carrier, Frame, FrameReader, FrameWriter, Outbox, Packets, Ports, Refusal, TcpDoor,
};
use crate::net::{Limiter, NetError};
use crate::report::RelayStatus;
use crate::swarm::local::LocalNode;
use crate::tasks::OwnedTask;

const JOIN_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client gets to read why it is turned away.
const FAREWELL: Duration = Duration::from_secs(2);
/// Past this many handshakes on TCP, the oldest is given up.
const MAX_TCP_HANDSHAKES: usize = 256;
/// The pause when the process has no descriptor left.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Under a rate limit the clients take turns, each for this part of a second.
const TURNS_A_SECOND: u64 = 64;
/// A client that waits for its turn hears this often that the relay is still there.
const REASSURANCE: Duration = Duration::from_secs(4);
const LOGGED_REFUSALS_A_MINUTE: usize = 20;

pub(crate) struct RelayServer {
    local: Arc<LocalNode>,
    clients: Mutex<Clients>,
    budget: Arc<Budget>,
    limiter: Limiter,
    tcp_port: AtomicU16,
    forwarded: AtomicU64,
    refusals: AtomicU64,
    logged_refusals: Mutex<Vec<Instant>>,
}

impl RelayServer {
    pub fn new(local: Arc<LocalNode>) -> Arc<Self> {
        Arc::new(Self {
            local,
            clients: Mutex::default(),
            budget: Arc::default(),
            limiter: Limiter::default(),
            tcp_port: AtomicU16::new(0),
            forwarded: AtomicU64::new(0),
            refusals: AtomicU64::new(0),
            logged_refusals: Mutex::default(),
        })
    }

    /// `None` unless this node is a relay.
    pub fn status(&self) -> Option<RelayStatus> {
        (self.local.config().relay.serve && self.local.is_serving()).then(|| RelayStatus {
            clients: self.clients.lock().count(),
            bytes_forwarded: self.forwarded.load(Relaxed),
            bytes_dropped: self.budget.dropped(),
            refusals: self.refusals.load(Relaxed),
        })
    }

    /// Applies the limits and the allowlists, also to the clients that are there.
    pub fn apply_config(&self, config: &Config) {
        self.limiter.set_rate(config.relay.limit);
        if !config.relay.serve || config.relay.tcp_listen == TcpListen::Off {
            self.set_tcp_port(0);
        }
        let mut clients = self.clients.lock();
        for client in clients.all().cloned().collect::<Vec<_>>() {
            client.limiter.set_rate(config.relay.client_limit);
            if let Err(refusal) = check_welcome(config, client.id) {
                clients.dismiss(&client, refusal);
            }
        }
    }

    /// Accepts clients on TCP, for as long as the returned task is kept.
    pub async fn listen_on_tcp(self: &Arc<Self>, at: &TcpListen) -> io::Result<OwnedTask> {
        let endpoint = &self.local.endpoint;
        let address = match at {
            TcpListen::At(address) => endpoint.resolve_to_bind(address).await?,
            _ => endpoint.local_addr().ok_or(io::ErrorKind::NotConnected)?,
        };
        let door = TcpDoor::bind(endpoint.identity(), address)
            .map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")))?;
        let address = door.address()?;
        self.set_tcp_port(address.port());
        info!(address = %address, "relaying on TCP");
        Ok(self.local.tasks.spawn_owned(self.clone().accept_on_tcp(door)))
    }

    /// Returns once the client has joined, or has been turned away.
    pub async fn greet(
        self: Arc<Self>,
        handshake: impl Future<Output = Result<Carrier, NetError>>,
    ) {
        let join = async {
            let mut carrier = handshake.await?;
            match carrier.reader.next().await? {
                Frame::Join { instance } => Ok((carrier, instance)),
                _ => Err(Malformed("start: the first frame must be a join").into()),
            }
        };
        match timeout(JOIN_TIMEOUT, join).await.unwrap_or(Err(NetError::Stalled)) {
            Ok((carrier, instance)) => self.admit(carrier, instance).await,
            Err(error) => debug!(error = error.to_string(), "handshake failed"),
        }
    }

    fn set_tcp_port(&self, port: u16) {
        if self.tcp_port.swap(port, Relaxed) != port {
            self.clients.lock().all().for_each(|client| client.outbox.send(self.welcome()));
        }
    }

    fn welcome(&self) -> Frame {
        let udp = self.local.endpoint.local_addr().map_or(0, |address| address.port());
        Frame::Welcome(Ports { udp, tcp: self.tcp_port.load(Relaxed) })
    }

    async fn accept_on_tcp(self: Arc<Self>, door: TcpDoor) {
        let mut handshakes = VecDeque::<OwnedTask>::new();
        loop {
            let Ok(handshake) = door.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            handshakes.retain(|handshake| !handshake.is_finished());
            if handshakes.len() >= MAX_TCP_HANDSHAKES.min(descriptors() / 8) {
                handshakes.pop_front();
            }
            handshakes.push_back(self.local.tasks.spawn_owned(self.clone().greet(handshake)));
        }
    }

    async fn admit(
        self: Arc<Self>,
        Carrier { id, remote, reader, writer }: Carrier,
        instance: u64,
    ) {
        let (address, protocol) = (remote.address(), remote.protocol());
        let client = Arc::new(Client::new(id, instance, remote, Outbox::new(self.budget.clone())));
        if let Err(refusal) = self.add(&client) {
            if self.count_refusal() {
                let (client, reason) = (id.to_string(), refusal.for_relays_log());
                info!(client, address = %address, reason, "relay client refused");
            }
            return turn_away(reader, writer, refusal).await;
        }
        info!(client = format!("{id:.16}"), address = %address, protocol, "relay client joined");
        self.local.tasks.spawn(self.clone().serve(client, reader, writer));
    }

    /// Returns whether to log it. Refused clients keep coming back.
    fn count_refusal(&self) -> bool {
        self.refusals.fetch_add(1, Relaxed);
        let mut logged = self.logged_refusals.lock();
        logged.retain(|at| at.elapsed() < Duration::from_secs(60));
        let has_room = logged.len() < LOGGED_REFUSALS_A_MINUTE;
        logged.extend(has_room.then(Instant::now));
        has_room
    }

    /// Reads the config under the lock, so that no client slips past a reload.
    fn add(&self, client: &Arc<Client>) -> Result<(), Refusal> {
        let (mut clients, config) = (self.clients.lock(), self.local.config());
        check_welcome(&config, client.id)?;
        client.limiter.set_rate(config.relay.client_limit);
        clients.add(client, config.relay.max_clients.get())
    }

    async fn serve(
        self: Arc<Self>,
        client: Arc<Client>,
        mut reader: FrameReader,
        mut writer: FrameWriter,
    ) {
        client.remote.trust();
        let ending = tokio::select! {
            biased;
            Err(error) = self.read_from(&client, &mut reader) => Err(error),
            written = self.write_to(&client, &mut writer) => written,
        };
        self.clients.lock().remove(&client);
        let reason = match &ending {
            Ok(refusal) => refusal.for_relays_log().into(),
            Err(error) => error.to_string(),
        };
        let (label, address) = (format!("{:.16}", client.id), client.remote.address());
        info!(client = label, address = %address, reason, "relay client left");
        if let Ok(refusal) = ending {
            turn_away(reader, writer, refusal).await;
        }
    }

    /// Never waits for a receiver, so that one that is slow holds up no other.
    async fn read_from(
        &self,
        client: &Client,
        reader: &mut FrameReader,
    ) -> Result<Infallible, NetError> {
        let mut told = None;
        let mut tell_address = || {
            let address = client.remote.address();
            if client.remote.is_udp() && told.replace(address) != Some(address) {
                client.outbox.send(Frame::Observed(address));
            }
        };
        tell_address();
        client.outbox.send(self.welcome());
        loop {
            let frame = reader.next().await?;
            tell_address();
            match frame {
                Frame::Packets(packets) if !client.dismissal.initialized() => {
                    self.forward(client, packets);
                }
                Frame::Ping => client.outbox.send(Frame::Ping),
                _ => {}
            }
        }
    }

    fn forward(&self, sender: &Client, packets: Packets) {
        let Some(receiver) = self.clients.lock().receiver(packets.peer) else {
            return sender.outbox.send(Frame::Absent(packets.peer));
        };
        let (peer, Packets { stride, data, .. }) = (sender.id.into(), packets);
        if self.turn(&receiver).is_none() {
            return receiver.outbox.send_packets(Packets { peer, stride, data });
        }
        // At a small share, a whole frame would block the stream for many seconds.
        for data in data.chunks(stride).map(Bytes::copy_from_slice) {
            receiver.outbox.send_packets(Packets { peer, stride, data });
        }
    }

    /// Returns when the client is dismissed, and never in the middle of a frame.
    async fn write_to(
        &self,
        client: &Client,
        writer: &mut FrameWriter,
    ) -> Result<Refusal, NetError> {
        let mut credit = 0;
        loop {
            let mut next = tokio::select! {
                biased;
                refusal = client.dismissal.wait() => return Ok(*refusal),
                frame = client.outbox.next() => Some(frame),
            };
            while let Some(frame) = next.take() {
                if let Frame::Packets(packets) = &frame {
                    let bytes = packets.data.len() as u64;
                    if credit < bytes && self.turn(client).is_some() {
                        reassuring(writer, self.earn(client, &mut credit, bytes)).await?;
                    }
                    credit = credit.saturating_sub(bytes);
                    self.forwarded.fetch_add(bytes, Relaxed);
                }
                writer.add(frame);
                if !writer.is_full() && self.turn(client).is_none() {
                    next = client.outbox.try_next();
                }
            }
            writer.flush().await?;
        }
    }

    /// Waits until the rate limits allow `bytes`. Every turn is worth the same, whatever the size of
    /// a client's frames, and `credit` is what is left of its last.
    async fn earn(&self, client: &Client, credit: &mut u64, bytes: u64) {
        while *credit < bytes
            && let Some(turn) = self.turn(client)
        {
            client.limiter.take(turn, false).await;
            self.limiter.take(turn, false).await;
            *credit += turn;
        }
    }

    /// The bytes of one turn, if there is a limit.
    fn turn(&self, client: &Client) -> Option<u64> {
        let rate = self.limiter.rate().into_iter().chain(client.limiter.rate()).min()?;
        Some((rate / TURNS_A_SECOND).clamp(1 << 10, 64 << 10))
    }
}

/// Pings a client for as long as `wait` takes. That goes on even if a write stalls, since others
/// queue behind it.
async fn reassuring(
    writer: &mut FrameWriter,
    wait: impl Future<Output = ()>,
) -> Result<(), NetError> {
    let is_over = SetOnce::new();
    let wait = async {
        wait.await;
        _ = is_over.set(());
    };
    let ping = async {
        while timeout(REASSURANCE, is_over.wait()).await.is_err() {
            writer.add(Frame::Ping);
            writer.flush().await?;
        }
        Ok(())
    };
    tokio::join!(wait, ping).1
}

fn check_welcome(config: &Config, id: NodeId) -> Result<(), Refusal> {
    if !config.relay.serve {
        Err(Refusal::NotServing)
    } else if !config.admits(id) || !config.relay.admits(id) {
        Err(Refusal::NotAllowed)
    } else {
        Ok(())
    }
}

async fn turn_away(reader: FrameReader, mut writer: FrameWriter, refusal: Refusal) {
    writer.add(Frame::Refusal(refusal));
    let farewell = async {
        if writer.flush().await.is_ok() {
            reader.discard_rest().await;
        }
    };
    _ = timeout(FAREWELL, farewell).await;
}
