//! UDP sockets and QUIC settings: listens, dials, and completes handshakes.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use quinn::congestion::{BbrConfig, CubicConfig};
use quinn::{EndpointConfig, MtuDiscoveryConfig, TransportConfig};
use quinn_proto::HashedConnectionIdGenerator;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::connection::FIRST_SEND_WINDOW;
use super::resolver::Resolver;
use super::{Connection, Goodbye, Identity, NetError, tls};
use crate::config::{Congestion, NetworkConfig};
use crate::names::{Address, PeerAddr};
use crate::replication::MAX_REQUESTS;

/// Short, because a new attempt sends sooner than QUIC's doubling retransmissions would.
const DIAL_TIMEOUT: Duration = Duration::from_secs(4);
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(10);
/// The head start that each address of a name has over the next.
const DIAL_STAGGER: Duration = Duration::from_millis(200);
const MAX_ADDRESSES: usize = 8;
const KEEP_ALIVE: Duration = Duration::from_secs(2);
const IDLE_TIMEOUT_MS: u32 = 15_000;
/// quinn sends up to ten packets in one system call, which must fit one UDP datagram.
const MAX_PACKET: u16 = 6500;
/// Room for a whole answer, so that it never waits for a round trip.
const STREAM_WINDOW: u32 = 9 << 18;
/// What a peer may have in flight before it has proven that it knows a feed's key.
const STRANGER_WINDOW: u32 = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    pub congestion: Congestion,
    pub segmentation_offload: bool,
    pub udp_buffer: usize,
}

pub(crate) struct Endpoint {
    identity: Identity,
    tuning: Tuning,
    client: quinn::ClientConfig,
    listener: Option<(quinn::Endpoint, SocketAddr)>,
    /// Bound on first use, for addresses that the listener cannot reach.
    dialler: Mutex<Option<quinn::Endpoint>>,
    buffer_advice: OnceLock<String>,
    resolver: Resolver,
}

/// A peer that has begun a handshake.
pub(crate) struct Incoming(quinn::Incoming);

impl From<&NetworkConfig> for Tuning {
    fn from(config: &NetworkConfig) -> Self {
        Self {
            congestion: config.congestion,
            segmentation_offload: config.segmentation_offload,
            udp_buffer: config.udp_buffer.min(i32::MAX as u64) as usize,
        }
    }
}

impl Endpoint {
    /// An endpoint that only dials.
    pub fn new(identity: Identity, tuning: Tuning) -> Self {
        let mut client = quinn::ClientConfig::new(tls::client(&identity));
        client.transport_config(transport(tuning));
        Self {
            identity,
            tuning,
            client,
            listener: None,
            dialler: Mutex::new(None),
            buffer_advice: OnceLock::new(),
            resolver: Resolver::new(),
        }
    }

    pub async fn listen(mut self, address: &Address) -> io::Result<Self> {
        let addresses = self.resolve(address).await?;
        let address = addresses.iter().min_by_key(|address| address.is_ipv6());
        let mut server = quinn::ServerConfig::with_crypto(tls::server(&self.identity));
        server
            .transport_config(transport(self.tuning))
            .max_incoming(1024)
            .incoming_buffer_size(64 << 10);
        let endpoint = self.bind(*address.ok_or(io::ErrorKind::AddrNotAvailable)?, Some(server))?;
        let address = endpoint.local_addr()?;
        self.listener = Some((endpoint, address));
        Ok(self)
    }

    pub async fn resolve(&self, address: &Address) -> io::Result<Vec<SocketAddr>> {
        self.resolver.resolve(address).await
    }

    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.listener.as_ref().map(|(_, address)| *address)
    }

    /// The command that would get the listener the buffers that it asked for, if it lacks them.
    pub fn buffer_advice(&self) -> Option<&str> {
        self.buffer_advice.get().map(String::as_str)
    }

    /// `None` once the endpoint is closed, or if it does not listen.
    pub async fn accept(&self) -> Option<Incoming> {
        self.listener.as_ref()?.0.accept().await.map(Incoming)
    }

    /// Dials `addresses`, which `peer` resolved to, and keeps the first that answers.
    pub async fn connect(
        &self,
        peer: &PeerAddr,
        addresses: &[SocketAddr],
    ) -> Result<Connection, NetError> {
        let mut attempts = JoinSet::new();
        for (rank, &address) in (0..).zip(addresses.iter().take(MAX_ADDRESSES)) {
            let (endpoint, config) = (self.endpoint_for(address)?, self.client.clone());
            attempts.spawn(async move {
                if rank > 0 {
                    sleep(DIAL_STAGGER * rank).await;
                }
                let connecting =
                    endpoint.connect_with(config, address, "feedmesh").map_err(io::Error::other)?;
                Connection::new(
                    timeout(DIAL_TIMEOUT, connecting).await.map_err(|_| NetError::NoAnswer)??,
                )
            });
        }
        let mut error = NetError::NoAnswer;
        while let Some(Ok(attempt)) = attempts.join_next().await {
            match attempt {
                Ok(connection) if peer.id.is_none_or(|id| id == connection.id()) => {
                    return Ok(connection);
                }
                Ok(connection) => {
                    connection.close(Goodbye::NotAllowed);
                    return Err(NetError::WrongIdentity(connection.id()));
                }
                Err(failure) => error = failure,
            }
        }
        Err(error)
    }

    /// Tells every peer that we are leaving, and waits briefly for that to be sent.
    pub async fn close(&self) {
        let dialler = self.dialler.lock().take();
        let endpoints = [self.listener.as_ref().map(|(endpoint, _)| endpoint), dialler.as_ref()];
        for endpoint in
            endpoints.into_iter().flatten().filter(|endpoint| endpoint.open_connections() > 0)
        {
            endpoint.close(Goodbye::Shutdown.code(), &[]);
            _ = timeout(Duration::from_millis(10), endpoint.wait_idle()).await;
        }
        if let Some((endpoint, _)) = &self.listener {
            endpoint.close(Goodbye::Shutdown.code(), &[]);
        }
    }

    /// Dials from the listening socket if possible, so that the peer sees where we listen.
    fn endpoint_for(&self, remote: SocketAddr) -> io::Result<quinn::Endpoint> {
        if let Some((endpoint, local)) = &self.listener {
            let same_family = local.is_ipv4() == remote.is_ipv4();
            let same_scope = local.ip().is_unspecified()
                || local.ip().is_loopback() == remote.ip().is_loopback();
            if local.ip() == Ipv6Addr::UNSPECIFIED || (same_family && same_scope) {
                return Ok(endpoint.clone());
            }
        }
        match &mut *self.dialler.lock() {
            Some(endpoint) => Ok(endpoint.clone()),
            slot => Ok(slot.insert(self.bind((Ipv6Addr::UNSPECIFIED, 0).into(), None)?).clone()),
        }
    }

    fn bind(
        &self,
        address: SocketAddr,
        server: Option<quinn::ServerConfig>,
    ) -> io::Result<quinn::Endpoint> {
        let socket = match bind_socket(address) {
            // A host without IPv6.
            Err(error)
                if address.ip() == Ipv6Addr::UNSPECIFIED
                    && error.kind() != io::ErrorKind::AddrInUse =>
            {
                bind_socket((Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            result => result,
        }?;
        let wanted = self.tuning.udp_buffer;
        let granted = enlarge_buffers(&socket, self.tuning.udp_buffer)?;
        if server.is_some() && granted < wanted {
            let fix = self.buffer_advice.get_or_init(|| {
                format!("sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}")
            });
            tracing::warn!(wanted, granted, fix, "UDP buffers are small, which slows fast links");
        }

        // With keys that outlive the process, a restarted node can reset the connections that
        // its peers still believe in, and they reconnect without waiting for a timeout.
        let secret = &self.identity.0;
        let reset_key =
            ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &secret.derive("stateless reset"));
        let id_key =
            secret.derive("connection ids").iter().fold(0, |key, &byte| key << 8 | u64::from(byte));
        let mut config = EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
        config.max_udp_payload_size(MAX_PACKET).map_err(io::Error::other)?;
        quinn::Endpoint::new(config, server, socket.into(), Arc::new(quinn::TokioRuntime))
    }
}

impl Incoming {
    /// Whether the peer has shown that it receives at the address that it sends from.
    pub fn is_validated(&self) -> bool {
        self.0.remote_address_validated()
    }

    /// Asks the peer to prove its address first, or refuses it if it has.
    pub fn defer(self) {
        if let Err(error) = self.0.retry() {
            error.into_incoming().refuse();
        }
    }

    pub async fn handshake(self) -> Result<Connection, NetError> {
        Connection::new(
            timeout(ACCEPT_TIMEOUT, self.0.accept()?).await.map_err(|_| NetError::NoAnswer)??,
        )
    }
}

fn bind_socket(address: SocketAddr) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, Some(Protocol::UDP))?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    Ok(socket)
}

/// Returns the size that the system granted.
fn enlarge_buffers(socket: &Socket, size: usize) -> io::Result<usize> {
    // Some systems refuse a size over their limit, where Linux cuts it down.
    _ = socket.set_recv_buffer_size(size);
    _ = socket.set_send_buffer_size(size);
    let reported = socket.recv_buffer_size()?.min(socket.send_buffer_size()?);
    // Linux reports twice what was set, to account for its own bookkeeping.
    Ok(if cfg!(target_os = "linux") { reported / 2 } else { reported })
}

fn transport(tuning: Tuning) -> Arc<TransportConfig> {
    let mut mtu = MtuDiscoveryConfig::default();
    mtu.upper_bound(MAX_PACKET);
    let mut config = TransportConfig::default();
    config
        .max_concurrent_uni_streams(1u32.into())
        // A stream is given back a round trip after its answer has arrived, and in batches.
        .max_concurrent_bidi_streams((2 * MAX_REQUESTS + 16).into())
        .stream_receive_window(STREAM_WINDOW.into())
        .receive_window(STRANGER_WINDOW.into())
        .send_window(FIRST_SEND_WINDOW)
        // One whole answer after another, so that the receiver can store each as it arrives.
        .send_fairness(false)
        .initial_rtt(Duration::from_millis(100))
        .keep_alive_interval(Some(KEEP_ALIVE))
        .max_idle_timeout(Some(quinn::VarInt::from(IDLE_TIMEOUT_MS).into()))
        .mtu_discovery_config(Some(mtu))
        .datagram_receive_buffer_size(None)
        .enable_segmentation_offload(tuning.segmentation_offload);
    config.congestion_controller_factory(match tuning.congestion {
        Congestion::Cubic => Arc::new(CubicConfig::default()),
        Congestion::Bbr => Arc::new(BbrConfig::default()),
    });
    Arc::new(config)
}
