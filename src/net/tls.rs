//! TLS 1.3 with raw public keys (RFC 7250). Each side proves that it holds the ed25519 key that
//! it shows. Whether that key is welcome is decided after the handshake, where a refusal can
//! give its reason.

use std::sync::Arc;

use quinn::crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig};
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::AlwaysResolvesServerRawPublicKeys;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, Signer, SigningKey};
use rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureAlgorithm,
    SignatureScheme,
};

use super::Identity;
use crate::keys::Key;
use crate::names::NodeId;

/// What a connection is for. The handshake settles that by ALPN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Replicating feeds.
    Session,
    /// The same, on a path that both sides have punched.
    Punch,
    /// Between a relay and its client.
    Relay,
    /// Asking a node on the same network which feeds it has.
    Seek,
}

/// The DER of a SubjectPublicKeyInfo for ed25519 (RFC 8410), up to the key.
const KEY_PREFIX: [u8; 12] =
    [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

const SUPPORTED: &str = "ring supports TLS 1.3 and QUIC's initial cipher suite";

impl Purpose {
    pub(super) const ALL: [Self; 4] = [Self::Session, Self::Punch, Self::Relay, Self::Seek];

    pub(super) fn of(connection: &quinn::Connection) -> Option<Self> {
        let agreed = connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
        Self::ALL.into_iter().find(|purpose| purpose.alpn() == agreed)
    }

    fn alpn(self) -> &'static [u8] {
        match self {
            Self::Session => b"feedmesh/1",
            Self::Punch => b"feedmesh-punch/1",
            Self::Relay => b"feedmesh-relay/1",
            Self::Seek => b"feedmesh-seek/1",
        }
    }
}

pub(super) fn quic_client(identity: &Identity, purpose: Purpose) -> quinn::ClientConfig {
    let config = QuicClientConfig::try_from(client(identity, purpose)).expect(SUPPORTED);
    quinn::ClientConfig::new(Arc::new(config))
}

pub(super) fn quic_server(identity: &Identity, purposes: &[Purpose]) -> quinn::ServerConfig {
    let config = QuicServerConfig::try_from(server(identity, purposes)).expect(SUPPORTED);
    quinn::ServerConfig::with_crypto(Arc::new(config))
}

pub(super) fn client(identity: &Identity, purpose: Purpose) -> rustls::ClientConfig {
    let mut config = rustls::ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect(SUPPORTED)
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(KeyVerifier))
        .with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(certified(
            identity,
        ))));
    config.alpn_protocols = vec![purpose.alpn().into()];
    config.enable_sni = false;
    // Every connection proves both identities anew.
    config.resumption = rustls::client::Resumption::disabled();
    config
}

pub(super) fn server(identity: &Identity, purposes: &[Purpose]) -> rustls::ServerConfig {
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])
        .expect(SUPPORTED)
        .with_client_cert_verifier(Arc::new(KeyVerifier))
        .with_cert_resolver(Arc::new(AlwaysResolvesServerRawPublicKeys::new(certified(identity))));
    config.alpn_protocols = purposes.iter().map(|purpose| purpose.alpn().into()).collect();
    config.send_tls13_tickets = 0;
    config
}

/// The identity that the other side proved.
pub(super) fn peer_id(connection: &quinn::Connection) -> Option<NodeId> {
    let chain = connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?;
    id_in(&chain)
}

pub(super) fn id_in(chain: &[CertificateDer<'_>]) -> Option<NodeId> {
    parse_key(chain.first()?).ok().map(NodeId)
}

/// rustls prefers aws-lc-rs for its post-quantum key exchange. ring is as fast, and builds in a
/// fraction of the time.
#[allow(deprecated)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn certified(identity: &Identity) -> Arc<CertifiedKey> {
    let key = [&KEY_PREFIX[..], identity.id().0.as_bytes()].concat();
    Arc::new(CertifiedKey::new(vec![key.into()], Arc::new(identity.clone())))
}

fn parse_key(der: &CertificateDer<'_>) -> Result<Key, Error> {
    let bytes = der.strip_prefix(&KEY_PREFIX).and_then(|bytes| bytes.try_into().ok());
    bytes.and_then(Key::from_bytes).ok_or(CertificateError::BadEncoding.into())
}

fn verify(
    message: &[u8],
    der: &CertificateDer<'_>,
    signed: &DigitallySignedStruct,
) -> Result<HandshakeSignatureValid, Error> {
    let key = parse_key(der)?;
    match signed.signature().try_into() {
        Ok(signature)
            if signed.scheme == SignatureScheme::ED25519 && key.verifies(message, signature) =>
        {
            Ok(HandshakeSignatureValid::assertion())
        }
        _ => Err(CertificateError::BadSignature.into()),
    }
}

impl SigningKey for Identity {
    fn choose_scheme(&self, offered: &[SignatureScheme]) -> Option<Box<dyn Signer>> {
        offered.contains(&SignatureScheme::ED25519).then(|| Box::new(self.clone()) as _)
    }

    fn algorithm(&self) -> SignatureAlgorithm {
        SignatureAlgorithm::ED25519
    }
}

impl Signer for Identity {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        Ok(self.0.sign(message).to_vec())
    }

    fn scheme(&self) -> SignatureScheme {
        SignatureScheme::ED25519
    }
}

#[derive(Debug)]
struct KeyVerifier;

/// The methods that rustls's two verifier traits have in common.
macro_rules! verify_raw_ed25519 {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            key: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            verify(message, key, signed)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ED25519]
        }

        fn requires_raw_public_keys(&self) -> bool {
            true
        }
    };
}

impl ServerCertVerifier for KeyVerifier {
    fn verify_server_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        parse_key(key).map(|_| ServerCertVerified::assertion())
    }

    verify_raw_ed25519!();
}

impl ClientCertVerifier for KeyVerifier {
    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        key: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        parse_key(key).map(|_| ClientCertVerified::assertion())
    }

    verify_raw_ed25519!();
}
