//! The ceiling: QUIC between two processes, from memory to nowhere.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use quinn::congestion::{BbrConfig, CubicConfig};
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime,
    TransportConfig,
};
use socket2::{Domain, Socket, Type};
use tokio::task::JoinSet;

use crate::common::{MIB, Result};
use crate::process::{Server, role, timed};

/// As large as feedmesh's.
const MAX_PACKET: u16 = 6500;
/// Five times what a gigabit path holds at 100 ms.
const WINDOW: u32 = 64 << 20;

pub struct Sender {
    _server: Server,
    pub port: u16,
    certificate: String,
    streams: u64,
}

impl Sender {
    /// Sends `size` bytes in one stream to whoever connects.
    pub fn start(size: u64) -> Result<Self> {
        Self::with(1, size, "cubic")
    }

    /// Sends a stream for each MiB, since quinn hangs up on one stream with too many gaps.
    /// `controller` is `cubic` or `bbr`.
    pub fn for_long_path(size: u64, controller: &str) -> Result<Self> {
        Self::with(size / MIB, MIB, controller)
    }

    fn with(streams: u64, size: u64, controller: &str) -> Result<Self> {
        let args = ["quinn-send", &streams.to_string(), &size.to_string(), controller];
        let mut server = Server::start(&mut role(&args)?)?;
        let (port, certificate) = server.address()?;
        Ok(Self { _server: server, port, certificate, streams })
    }

    /// The seconds that a receiver takes through `port`, and the UDP bytes that it exchanges.
    pub fn fetch(&self, port: u16) -> Result<(f64, f64)> {
        let (seconds, traffic) = timed(&mut role(&[
            "quinn-receive",
            &port.to_string(),
            &self.streams.to_string(),
            &self.certificate,
        ])?)?;
        Ok((seconds, traffic.parse()?))
    }
}

#[tokio::main]
pub async fn send(args: &[&str]) -> Result {
    let &[streams, size, controller] = args else {
        return Err("usage: STREAMS SIZE CONTROLLER".into());
    };
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
    let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut server = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    let mut transport = transport();
    match controller {
        "bbr" => transport.congestion_controller_factory(Arc::new(BbrConfig::default())),
        _ => transport.congestion_controller_factory(Arc::new(CubicConfig::default())),
    };
    server.transport_config(transport.into());
    let endpoint = endpoint(Some(server))?;
    let (streams, size) = (streams.parse::<u64>()?, size.parse::<u64>()?);
    println!("{} {}", endpoint.local_addr()?.port(), hex::encode(identity.cert.der()));
    while let Some(incoming) = endpoint.accept().await {
        tokio::spawn(async move {
            let connection = incoming.await?;
            let chunk = Bytes::from(vec![7; MIB as usize]);
            for _ in 0..streams {
                let mut stream = connection.open_uni().await?;
                for _ in 0..size / MIB {
                    stream.write_chunk(chunk.clone()).await?;
                }
            }
            Result::Ok(connection.closed().await)
        });
    }
    Ok(())
}

#[tokio::main]
pub async fn receive(args: &[&str]) -> Result {
    let &[port, streams, certificate] = args else {
        return Err("usage: PORT STREAMS CERTIFICATE".into());
    };
    let streams: u64 = streams.parse()?;
    let mut roots = RootCertStore::empty();
    roots.add(hex::decode(certificate)?.into())?;
    let mut client = ClientConfig::with_root_certificates(roots.into())?;
    client.transport_config(transport().into());
    let (endpoint, address) = (endpoint(None)?, SocketAddr::from(([127, 0, 0, 1], port.parse()?)));
    let connecting = endpoint.connect_with(client, address, "localhost")?;
    let receiving = tokio::spawn(async move {
        let connection = connecting.await?;
        let mut readers = JoinSet::new();
        for _ in 0..streams {
            let mut stream = connection.accept_uni().await?;
            readers.spawn(async move {
                while stream.read_chunks(&mut [const { Bytes::new() }; 64]).await?.is_some() {}
                Result::Ok(())
            });
        }
        readers.join_all().await.into_iter().collect::<Result>()?;
        Result::Ok(connection.stats())
    });
    let stats = receiving.await??;
    println!("{}", stats.udp_rx.bytes + stats.udp_tx.bytes);
    Ok(())
}

fn transport() -> TransportConfig {
    let (mut mtu, mut transport) = (MtuDiscoveryConfig::default(), TransportConfig::default());
    mtu.upper_bound(MAX_PACKET);
    transport
        .stream_receive_window(WINDOW.into())
        .send_window(WINDOW.into())
        .send_fairness(false)
        .mtu_discovery_config(Some(mtu));
    transport
}

fn endpoint(server: Option<ServerConfig>) -> Result<Endpoint> {
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MAX_PACKET)?;
    Ok(Endpoint::new(config, server, udp_socket()?, Arc::new(TokioRuntime))?)
}

/// A loopback socket with buffers as large as feedmesh's.
pub fn udp_socket() -> Result<std::net::UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(4 << 20)?;
    socket.set_send_buffer_size(4 << 20)?;
    socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into())?;
    Ok(socket.into())
}
