//! An authenticated connection to a peer.

use std::net::SocketAddr;
use std::time::Duration;

use prost::Message;
use quinn::Side;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use subtle::ConstantTimeEq;

use super::{Goodbye, NetError, Receiver, Sender, tls};
use crate::keys::{Key, random};
use crate::merkle::Malformed;
use crate::names::NodeId;
use crate::proto::Question;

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

    /// About how many bytes a second the path takes from us.
    pub fn send_rate(&self) -> u64 {
        let path = self.quic.stats().path;
        (path.cwnd as f64 / path.rtt.as_secs_f64()) as u64
    }

    /// The UDP bytes sent and received.
    pub fn traffic(&self) -> (u64, u64) {
        let stats = self.quic.stats();
        (stats.udp_tx.bytes, stats.udp_rx.bytes)
    }

    /// Grows every few seconds for as long as the peer is there, even if it has nothing to say.
    pub fn datagrams_received(&self) -> u64 {
        self.quic.stats().udp_rx.datagrams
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
