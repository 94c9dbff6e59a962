//! The ceiling: one QUIC stream on loopback, from memory to nowhere.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use quinn::rustls::RootCertStore;
use quinn::rustls::pki_types::PrivatePkcs8KeyDer;
use quinn::{
    ClientConfig, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TokioRuntime,
    TransportConfig,
};
use socket2::{Domain, Socket, Type};

use crate::common::{MIB, Result};

/// The seconds that `size` bytes take, with large windows and packets of up to `max_packet`.
pub fn seconds(size: u64, max_packet: u16) -> Result<f64> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
        let key = PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
        let mut roots = RootCertStore::empty();
        roots.add(identity.cert.der().clone())?;

        let (mut mtu, mut transport) = (MtuDiscoveryConfig::default(), TransportConfig::default());
        mtu.upper_bound(max_packet);
        transport
            .stream_receive_window((16u32 << 20).into())
            .send_window(20 << 20)
            .mtu_discovery_config(Some(mtu));
        let transport = Arc::new(transport);
        let mut server =
            ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
        let mut client = ClientConfig::with_root_certificates(roots.into())?;
        server.transport_config(transport.clone());
        client.transport_config(transport);
        let (sender, receiver) = (endpoint(Some(server), max_packet)?, endpoint(None, max_packet)?);

        let start = Instant::now();
        let connecting = receiver.connect_with(client, sender.local_addr()?, "localhost")?;
        let sending = tokio::spawn(async move {
            let connection = sender.accept().await.ok_or("closed")?.await?;
            let (mut stream, chunk) =
                (connection.open_uni().await?, Bytes::from(vec![7; MIB as usize]));
            for _ in 0..size / MIB {
                stream.write_chunk(chunk.clone()).await?;
            }
            stream.finish()?;
            Result::Ok(connection)
        });
        let receiving = tokio::spawn(async move {
            let mut stream = connecting.await?.accept_uni().await?;
            while stream.read_chunks(&mut [const { Bytes::new() }; 64]).await?.is_some() {}
            Result::Ok(())
        });
        let _connection = sending.await??;
        receiving.await??;
        Ok(start.elapsed().as_secs_f64())
    })
}

fn endpoint(server: Option<ServerConfig>, max_packet: u16) -> Result<Endpoint> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_recv_buffer_size(4 << 20)?;
    socket.set_send_buffer_size(4 << 20)?;
    socket.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into())?;
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(max_packet)?;
    Ok(Endpoint::new(config, server, socket.into(), Arc::new(TokioRuntime))?)
}
