//! The key that decrypts a feed.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use crate::keys::{Key, SecretKey, blake2b};
use crate::text::ParseError;

const SECRET_BYTES: usize = 28;

/// The key that decrypts an encrypted feed. Without it, a node can only store, verify and serve.
///
/// It comes in a [`Link`](crate::Link), as `read=` and 64 hex digits. The last eight are a checksum
/// over the rest and the feed's key, so a mistyped key is refused before anything is fetched or
/// stored. `Debug` does not show it.
#[derive(Clone, Copy, Eq)]
pub struct ReadKey([u8; 32]);

impl ReadKey {
    /// Parses the read key of the feed `key`.
    pub fn parse(text: &str, key: Key) -> Result<Self, ParseError> {
        let invalid = |reason| ParseError::secret("read key", reason);
        let mut bytes = [0; 32];
        hex::decode_to_slice(text.trim(), &mut bytes)
            .map_err(|_| invalid("it is not 64 hex digits; check that the link is whole"))?;
        Some(Self(bytes))
            .filter(|read_key| read_key.belongs_to(key))
            .ok_or_else(|| invalid("it is the wrong one for this feed; check it for typos"))
    }

    /// The 64 hex digits.
    pub fn to_hex(&self) -> String {
        hex::encode(self.0)
    }

    /// A writer derives it, so that it cannot lose the key or encrypt with another.
    pub(crate) fn derive(secret: &SecretKey) -> Self {
        let mut bytes = secret.derive("feedmesh read key 1");
        let checksum = Self(bytes).checksum(secret.key());
        bytes[SECRET_BYTES..].copy_from_slice(&checksum);
        Self(bytes)
    }

    pub(crate) fn belongs_to(&self, key: Key) -> bool {
        self.0[SECRET_BYTES..] == self.checksum(key)
    }

    pub(crate) fn cipher_key(&self) -> Zeroizing<[u8; 32]> {
        blake2b(&self.0[..SECRET_BYTES], &[b"feedmesh blocks 1"]).into()
    }

    fn checksum(&self, key: Key) -> [u8; 32 - SECRET_BYTES] {
        let mac = blake2b(&self.0[..SECRET_BYTES], &[b"feedmesh checksum 1", key.as_bytes()]);
        std::array::from_fn(|at| mac[at])
    }
}

impl PartialEq for ReadKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

impl fmt::Debug for ReadKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReadKey(*)")
    }
}

impl Serialize for ReadKey {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        hex::serialize(self.0, serializer)
    }
}

impl<'de> Deserialize<'de> for ReadKey {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        hex::deserialize(deserializer).map(Self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_wrong_digit_and_another_feeds_key_are_refused_without_being_shown() {
        let (secret, other) = (SecretKey::from_seed(&[1; 32]), SecretKey::from_seed(&[2; 32]));
        let text = ReadKey::derive(&secret).to_hex();
        assert_eq!(
            ReadKey::parse(&text.to_uppercase(), secret.key()),
            Ok(ReadKey::derive(&secret))
        );

        let mut wrong = vec![ReadKey::derive(&other).to_hex(), text[1..].to_owned()];
        for at in 0..text.len() {
            let digit = if text.as_bytes()[at] == b'0' { "1" } else { "0" };
            wrong.push([&text[..at], digit, &text[at + 1..]].concat());
        }
        for text in wrong {
            let error = ReadKey::parse(&text, secret.key()).unwrap_err().to_string();
            assert!(error.starts_with("invalid read key: ") && !error.contains(&text[..8]));
        }
    }
}
