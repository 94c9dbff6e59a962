//! The ed25519 keys of feeds and nodes.

use std::fmt;
use std::str::FromStr;

use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use zeroize::Zeroizing;

use crate::text::{ParseError, serde_as_text};

/// A feed's ed25519 public key. It names the feed, verifies it, and grants the right to fetch it.
///
/// It is written as 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key([u8; 32]);

/// The name of a feed among peers. The key cannot be derived from it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DiscoveryKey(pub [u8; 32]);

/// An ed25519 signing key, wiped from memory when dropped.
pub(crate) struct SecretKey(SigningKey);

impl Key {
    /// Returns `None` unless `bytes` is a public key that a signature can be valid for.
    pub fn from_bytes(bytes: [u8; 32]) -> Option<Self> {
        let usable = VerifyingKey::from_bytes(&bytes).is_ok_and(|key| !key.is_weak());
        usable.then_some(Self(bytes))
    }

    /// The key's 32 bytes.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    /// Names the feed in logs and errors. The whole key would let their readers read the feed.
    pub(crate) fn label(&self, name: Option<&str>) -> String {
        name.map_or_else(|| format!("{self:.8}"), str::to_owned)
    }

    pub(crate) fn discovery_key(&self) -> DiscoveryKey {
        DiscoveryKey(self.mac(b"hypercore"))
    }

    /// A MAC that only those who know this key can compute.
    pub(crate) fn mac(&self, message: &[u8]) -> [u8; 32] {
        blake2b(&self.0, &[message])
    }

    pub(crate) fn verifies(&self, message: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_bytes(signature);
        VerifyingKey::from_bytes(&self.0)
            .is_ok_and(|key| key.verify_strict(message, &signature).is_ok())
    }

    /// Parses 64 hex digits. `what` names the kind of key in the error.
    pub(crate) fn parse(what: &'static str, text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let invalid = |reason: String| ParseError::new(what, text, reason + "; check it for typos");
        if let Some(c) = text.chars().find(|c| !c.is_ascii_hexdigit()) {
            return Err(invalid(format!("{c:?} is not a hex digit")));
        }
        let mut bytes = [0; 32];
        hex::decode_to_slice(text, &mut bytes)
            .map_err(|_| invalid(format!("it has {} hex digits instead of 64", text.len())))?;
        Self::from_bytes(bytes).ok_or_else(|| invalid("it is not an ed25519 public key".into()))
    }
}

impl SecretKey {
    pub fn generate() -> Self {
        Self::from_seed(&Zeroizing::new(random()))
    }

    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(seed))
    }

    /// Reads the seed and then the public key, which must belong together.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        SigningKey::from_keypair_bytes(bytes.try_into().ok()?).ok().map(Self)
    }

    pub fn to_bytes(&self) -> Zeroizing<[u8; 64]> {
        Zeroizing::new(self.0.to_keypair_bytes())
    }

    pub fn key(&self) -> Key {
        Key(self.0.verifying_key().to_bytes())
    }

    pub fn sign(&self, message: &[u8]) -> Signature {
        self.0.sign(message).to_bytes()
    }

    /// A secret for another `purpose`, which reveals nothing about this one.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        blake2b(self.0.as_bytes(), &[purpose.as_bytes()])
    }
}

/// Random bytes from the operating system.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    fill_randomly(&mut bytes);
    bytes
}

pub(crate) fn fill_randomly(bytes: &mut [u8]) {
    getrandom::fill(bytes).expect("the operating system provides random numbers");
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({self})")
    }
}

impl FromStr for Key {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::parse("key", text)
    }
}

serde_as_text!(Key);

pub(crate) type Signature = [u8; 64];

/// BLAKE2b-256 of the joined `parts`. An empty `key` gives the unkeyed hash.
pub(crate) fn blake2b(key: &[u8], parts: &[&[u8]]) -> [u8; 32] {
    let mut state = blake2b_simd::Params::new().hash_length(32).key(key).to_state();
    for part in parts {
        state.update(part);
    }
    let mut hash = [0; 32];
    hash.copy_from_slice(state.finalize().as_bytes());
    hash
}
