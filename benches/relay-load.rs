//! Clients that load a relay, for `benches/relay`. Each speaks the protocol by itself, on QUIC.
//!
//! | Arguments | What it does for a minute, or until it is killed |
//! | --- | --- |
//! | `RELAY idle COUNT` | Keeps that many clients connected |
//! | `RELAY flood` | One client sends to a second as fast as the relay reads |
//! | `RELAY deaf` | The same, and the second never reads |
//!
//! It prints "ready" once all have joined. Without arguments it does nothing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use quinn::crypto::rustls::QuicClientConfig;
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::CertifiedKey;
use rustls::{DigitallySignedStruct, SignatureScheme};
use tokio::time::{sleep, timeout};

#[allow(clippy::large_enum_variant, clippy::doc_lazy_continuation, dead_code)]
mod proto {
    include!(concat!(env!("OUT_DIR"), "/feedmesh.v1.rs"));
}

use proto::relay_frame::Kind;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const DURATION: Duration = Duration::from_secs(60);
const PING_INTERVAL: Duration = Duration::from_secs(5);

struct Client {
    id: Vec<u8>,
    sender: quinn::SendStream,
    receiver: quinn::RecvStream,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result {
    let args: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let [relay, mode, rest @ ..] = &args[..] else { return Ok(()) };
    let (relay, endpoint) = (relay.parse()?, quinn::Endpoint::client(([0; 4], 0).into())?);
    if let ("idle", [count]) = (mode.as_str(), rest) {
        for _ in 0..count.parse::<usize>()? {
            let Client { sender, receiver, .. } = join(&endpoint, relay).await?;
            tokio::spawn(keep_pinging(sender));
            tokio::spawn(discard(receiver));
        }
    } else {
        let (flooder, target) = (join(&endpoint, relay).await?, join(&endpoint, relay).await?);
        tokio::spawn(flood(flooder.sender, target.id));
        tokio::spawn(discard(flooder.receiver));
        tokio::spawn(keep_pinging(target.sender));
        let is_deaf = mode == "deaf";
        tokio::spawn(async move {
            if is_deaf {
                sleep(DURATION).await;
            }
            discard(target.receiver).await
        });
    }
    println!("ready");
    sleep(DURATION).await;
    Ok(())
}

async fn join(endpoint: &quinn::Endpoint, relay: SocketAddr) -> Result<Client> {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
    let connecting = endpoint.connect_with(client_config(&pair)?, relay, "feedmesh")?;
    let (mut sender, mut receiver) = connecting.await?.open_bi().await?;
    sender.write_all(&frame(Kind::Join(1))).await?;
    timeout(PING_INTERVAL, receiver.read(&mut [0])).await??;
    Ok(Client { id: pair.public_key_raw().into(), sender, receiver })
}

fn frame(kind: Kind) -> Vec<u8> {
    let body = prost::Message::encode_to_vec(&proto::RelayFrame { kind: Some(kind) });
    [&(body.len() as u32).to_be_bytes()[..], &body].concat()
}

async fn keep_pinging(mut sender: quinn::SendStream) -> Result {
    loop {
        sleep(PING_INTERVAL).await;
        sender.write_all(&frame(Kind::Ping(true))).await?;
    }
}

async fn flood(mut sender: quinn::SendStream, peer: Vec<u8>) -> Result {
    let packets = proto::RelayPackets { peer, stride: 6500, data: vec![0; 65_000].into() };
    let frame = frame(Kind::Packets(packets));
    loop {
        sender.write_all(&frame).await?;
    }
}

async fn discard(mut receiver: quinn::RecvStream) -> Result {
    while receiver.read_chunk(usize::MAX, true).await?.is_some() {}
    Ok(())
}

fn client_config(pair: &rcgen::KeyPair) -> Result<quinn::ClientConfig> {
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let secret = PrivatePkcs8KeyDer::from(pair.serialize_der());
    let signer = provider.key_provider.load_private_key(secret.into())?;
    let public = signer.public_key().ok_or("the key has no public half")?.to_vec();
    let key = Arc::new(CertifiedKey::new(vec![public.into()], signer));
    let mut tls = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(AnyRelay))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(key)));
    tls.alpn_protocols = vec![b"feedmesh-relay/1".into()];
    Ok(quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls)?)))
}

/// The benchmark has started the relay itself.
#[derive(Debug)]
struct AnyRelay;

type Verdict<T> = std::result::Result<T, rustls::Error>;

impl ServerCertVerifier for AnyRelay {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Verdict<ServerCertVerified> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Verdict<HandshakeSignatureValid> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}
