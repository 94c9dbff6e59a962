//! An authenticated connection to a peer, and the ways in which it ends.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use prost::Message;
use quinn::{ConnectionError, Side, VarInt};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use subtle::ConstantTimeEq;

use super::{NodeId, Receiver, Sender, tls};
use crate::merkle::{Key, Malformed, random};
use crate::proto::Question;
use crate::text::Escaped;

/// Above the windows of all our requests together, so that no stream can block another.
const MEMBER_WINDOW: u32 = 128 << 20;
pub(super) const FIRST_SEND_WINDOW: u64 = 1 << 20;
const MAX_SEND_WINDOW: u64 = 32 << 20;

const CAPABILITY: &[u8] = b"feedmesh/1 capability";
const QUESTION: &[u8] = b"feedmesh/1 question";

#[derive(Clone)]
pub(crate) struct Connection {
    quic: quinn::Connection,
    id: NodeId,
    /// The TLS exporter: the same on both sides, and different for each connection.
    binding: [u8; 32],
}

/// Why we close a connection. The number is the QUIC application error code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Goodbye {
    #[error("shutting down")]
    Shutdown = 0,
    #[error("no feed in common")]
    Idle = 1,
    #[error("another connection to the same node is open")]
    Duplicate = 2,
    #[error("this identity is not allowed")]
    NotAllowed = 3,
    #[error("shut out for sending data that does not verify")]
    ShutOut = 4,
    #[error("too many connections")]
    Full = 5,
    #[error("protocol violation")]
    Protocol = 6,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum NetError {
    #[error("no answer; check that a daemon listens there and that UDP gets through")]
    NoAnswer,
    #[error("the node there has the identity {0}, not the expected one")]
    WrongIdentity(NodeId),
    #[error("closed by the peer: {0}")]
    Goodbye(Goodbye),
    #[error("closed by us: {0}")]
    Dismissed(Goodbye),
    /// The text may quote the peer.
    #[error("{}", Escaped(.0))]
    Lost(ConnectionError),
    #[error("the stream was abandoned")]
    Abandoned,
    #[error("the peer stalled")]
    Stalled,
    #[error("a frame of {size} bytes is over the limit of {limit}")]
    Oversized { size: usize, limit: usize },
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Connection {
    pub(super) fn new(quic: quinn::Connection) -> Result<Self, NetError> {
        let id = tls::peer_id(&quic).ok_or(Malformed("identity"))?;
        let mut binding = [0; 32];
        quic.export_keying_material(&mut binding, b"EXPORTER-feedmesh/1", &[])
            .map_err(|_| Malformed("handshake"))?;
        Ok(Self { quic, id, binding })
    }

    pub fn id(&self) -> NodeId {
        self.id
    }

    /// Where the peer is now. QUIC follows it when it moves.
    pub fn address(&self) -> SocketAddr {
        let address = self.quic.remote_address();
        (address.ip().to_canonical(), address.port()).into()
    }

    pub fn is_outbound(&self) -> bool {
        self.quic.side() == Side::Client
    }

    pub fn rtt(&self) -> Duration {
        self.quic.rtt()
    }

    /// The UDP bytes sent and received.
    pub fn traffic(&self) -> (u64, u64) {
        let stats = self.quic.stats();
        (stats.udp_tx.bytes, stats.udp_rx.bytes)
    }

    /// Orders duplicate connections in the same way on both sides.
    pub fn rank(&self) -> [u8; 32] {
        self.binding
    }

    /// Our proof that we know `key`. It is worthless on another connection, or sent back to us.
    pub fn capability(&self, key: &Key) -> [u8; 32] {
        self.derive(CAPABILITY, self.quic.side(), key)
    }

    pub fn accepts_capability(&self, key: &Key, capability: &[u8; 32]) -> bool {
        self.derive(CAPABILITY, !self.quic.side(), key).ct_eq(capability).into()
    }

    /// Encrypts `question` so that the peer can read it only if it knows `key`.
    pub fn seal(&self, key: &Key, question: &Question) -> Option<Vec<u8>> {
        let (nonce, mut bytes) = (random::<NONCE_LEN>(), question.encode_to_vec());
        let cipher = self.cipher(self.quic.side(), key)?;
        cipher
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::empty(), &mut bytes)
            .ok()?;
        Some([&nonce, &bytes[..]].concat())
    }

    /// `None` unless the peer sealed this with `key`, on this connection.
    pub fn unseal(&self, key: &Key, mut sealed: Vec<u8>) -> Option<Question> {
        let (nonce, bytes) = sealed.split_first_chunk_mut()?;
        let cipher = self.cipher(!self.quic.side(), key)?;
        let opened =
            cipher.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), bytes);
        Question::decode(&*opened.ok()?).ok()
    }

    /// Lets the peer send at full speed, once it has proven that it knows a feed's key.
    pub fn trust(&self) {
        self.quic.set_receive_window(MEMBER_WINDOW.into());
    }

    /// Buffers more for a peer that has taken `delivered` bytes. One that never reads stays cheap.
    pub fn grow_send_window(&self, delivered: u64) {
        self.quic.set_send_window(MAX_SEND_WINDOW.min(FIRST_SEND_WINDOW + delivered / 2));
    }

    pub async fn open_control(&self) -> Result<Sender, NetError> {
        let stream = self.quic.open_uni().await?;
        _ = stream.set_priority(2);
        Ok(Sender(stream))
    }

    pub async fn accept_control(&self) -> Result<Receiver, NetError> {
        Ok(Receiver(self.quic.accept_uni().await?))
    }

    pub async fn open_request(&self) -> Result<(Sender, Receiver), NetError> {
        let (send, receive) = self.quic.open_bi().await?;
        Ok((Sender(send), Receiver(receive)))
    }

    pub async fn accept_request(&self) -> Result<(Sender, Receiver), NetError> {
        let (send, receive) = self.quic.accept_bi().await?;
        Ok((Sender(send), Receiver(receive)))
    }

    pub fn close(&self, goodbye: Goodbye) {
        self.close_with(goodbye, "");
    }

    /// `detail` is for the people at the other end.
    pub fn close_with(&self, goodbye: Goodbye, detail: &str) {
        self.quic.close(goodbye.code(), detail.as_bytes());
    }

    pub fn is_closed(&self) -> bool {
        self.quic.close_reason().is_some()
    }

    fn cipher(&self, sender: Side, key: &Key) -> Option<LessSafeKey> {
        let secret = self.derive(QUESTION, sender, key);
        UnboundKey::new(&CHACHA20_POLY1305, &secret).map(LessSafeKey::new).ok()
    }

    fn derive(&self, label: &[u8], sender: Side, key: &Key) -> [u8; 32] {
        key.mac(&[label, &[u8::from(sender == Side::Server)], &self.binding].concat())
    }
}

impl Goodbye {
    const ALL: [Self; 7] = [
        Self::Shutdown,
        Self::Idle,
        Self::Duplicate,
        Self::NotAllowed,
        Self::ShutOut,
        Self::Full,
        Self::Protocol,
    ];

    pub(super) fn code(self) -> VarInt {
        VarInt::from_u32(self as u32)
    }
}

impl NetError {
    /// Whether the peer broke the protocol, as opposed to going away.
    pub fn is_violation(&self) -> bool {
        matches!(self, Self::Oversized { .. } | Self::Malformed(_))
    }
}

impl From<ConnectionError> for NetError {
    fn from(error: ConnectionError) -> Self {
        let known = match &error {
            ConnectionError::ApplicationClosed(close) if close.reason.is_empty() => {
                Goodbye::ALL.into_iter().find(|goodbye| goodbye.code() == close.error_code)
            }
            _ => None,
        };
        known.map_or(Self::Lost(error), Self::Goodbye)
    }
}

impl From<quinn::ReadError> for NetError {
    fn from(error: quinn::ReadError) -> Self {
        match error {
            quinn::ReadError::ConnectionLost(error) => error.into(),
            _ => Self::Abandoned,
        }
    }
}

impl From<quinn::WriteError> for NetError {
    fn from(error: quinn::WriteError) -> Self {
        match error {
            quinn::WriteError::ConnectionLost(error) => error.into(),
            _ => Self::Abandoned,
        }
    }
}
