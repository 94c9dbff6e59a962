//! Encrypts and decrypts blocks.
//!
//! Block 0 of an encrypted feed is its header, in the clear. Each other block is a random nonce,
//! the ciphertext and a tag, by XChaCha20-Poly1305. The associated data is the feed's key and the
//! block's index, so a block decrypts nowhere else. No nonce follows from an index, since an index
//! is used again after a dropped tail or a restore.

use bytes::Bytes;
use chacha20::R20;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, Tag, UnboundKey};
use zeroize::Zeroizing;

use super::layout::{MAX_ENCRYPTED_CONTENT, NONCE, TAG};
use crate::error::{Error, ErrorKind};
use crate::keys::{Key, fill_randomly};
use crate::merkle::Blocks;
use crate::names::ReadKey;

#[derive(Clone)]
pub(crate) struct Cipher {
    feed: Key,
    key: Zeroizing<[u8; 32]>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CipherError {
    #[error(
        "it is encrypted, and its read key is missing; give a link that has `&read=`, in quotes"
    )]
    MissingKey,
    #[error("the read key is wrong: it does not decrypt block {0}")]
    WrongKey(u64),
    #[error("{0} bytes are over the limit of 16 MiB less 40 bytes for an encrypted block")]
    TooLarge(usize),
}

impl Cipher {
    pub fn new(feed: Key, read_key: ReadKey) -> Self {
        Self { feed, key: read_key.cipher_key() }
    }

    /// The stored form of `content`, whose first block gets the index `first`.
    pub fn encrypt(&self, first: u64, content: &Blocks) -> Result<Blocks, CipherError> {
        let mut nonces = vec![[0; NONCE]; content.sizes().len()];
        fill_randomly(nonces.as_flattened_mut());
        let mut data = Vec::with_capacity(content.data().len() + nonces.len() * (NONCE + TAG));
        for ((index, block), nonce) in (first..).zip(content.iter()).zip(&nonces) {
            if block.len() > MAX_ENCRYPTED_CONTENT {
                return Err(CipherError::TooLarge(block.len()));
            }
            data.extend_from_slice(nonce);
            let start = data.len();
            data.extend_from_slice(block);
            let (key, nonce) = self.subkey(nonce);
            let tag = key.seal_in_place_separate_tag(nonce, self.place(index), &mut data[start..]);
            data.extend_from_slice(tag.expect("a block is far below the cipher's limit").as_ref());
        }
        let sizes = content.sizes().iter().map(|size| size + (NONCE + TAG) as u32).collect();
        Ok(Blocks::new(sizes, data.into()).expect("each size was checked"))
    }

    /// The content of `stored`, whose first block has the index `first`. The header has none.
    pub fn decrypt(&self, first: u64, stored: &Blocks) -> Result<Blocks, CipherError> {
        let mut sizes = Vec::with_capacity(stored.sizes().len());
        let mut data = Vec::with_capacity(stored.data().len());
        for (index, block) in (first..).zip(stored.iter()) {
            let start = data.len();
            if index > 0 {
                self.decrypt_onto(index, block, &mut data).ok_or(CipherError::WrongKey(index))?;
            }
            sizes.push((data.len() - start) as u32);
        }
        Ok(Blocks::new(sizes, data.into()).expect("no block has grown"))
    }

    fn decrypt_onto(&self, index: u64, block: &[u8], data: &mut Vec<u8>) -> Option<()> {
        let (nonce, rest) = block.split_first_chunk()?;
        let (ciphertext, tag) = rest.split_last_chunk::<TAG>()?;
        let start = data.len();
        data.extend_from_slice(ciphertext);
        let ((key, nonce), tag) = (self.subkey(nonce), Tag::from(*tag));
        key.open_in_place_separate_tag(nonce, self.place(index), tag, &mut data[start..], 0..)
            .ok()
            .map(drop)
    }

    /// XChaCha20-Poly1305 is ChaCha20-Poly1305 under this key and this shorter nonce. ring has
    /// only the latter, and runs it several times as fast as the crate that has both.
    fn subkey(&self, nonce: &[u8; NONCE]) -> (LessSafeKey, Nonce) {
        let head: [u8; 16] = std::array::from_fn(|at| nonce[at]);
        let subkey = chacha20::hchacha::<R20>((&*self.key).into(), &head.into());
        let subkey = UnboundKey::new(&CHACHA20_POLY1305, &subkey).expect("it has 32 bytes");
        let mut short = [0; 12];
        short[4..].copy_from_slice(&nonce[16..]);
        (LessSafeKey::new(subkey), Nonce::assume_unique_for_key(short))
    }

    fn place(&self, index: u64) -> Aad<[u8; 40]> {
        let mut place = [0; 40];
        place[..32].copy_from_slice(self.feed.as_bytes());
        place[32..].copy_from_slice(&index.to_be_bytes());
        Aad::from(place)
    }
}

/// Each of the `stored` blocks from `first` on, as a map or a folder reads it: the header as it
/// is, and the others decrypted if there is a `cipher`.
pub(crate) fn tree_blocks(
    cipher: Option<&Cipher>,
    first: u64,
    stored: &Blocks,
) -> Result<Vec<Bytes>, CipherError> {
    let Some(cipher) = cipher else { return Ok(stored.split().collect()) };
    let mut blocks: Vec<_> = cipher.decrypt(first, stored)?.split().collect();
    if first == 0 {
        blocks.splice(..blocks.len().min(1), stored.split().take(1));
    }
    Ok(blocks)
}

impl From<CipherError> for Error {
    fn from(error: CipherError) -> Self {
        let kind = match error {
            CipherError::MissingKey | CipherError::WrongKey(_) => ErrorKind::ReadKey,
            CipherError::TooLarge(_) => ErrorKind::TooLarge,
        };
        Self::new(kind, error)
    }
}

#[cfg(test)]
mod tests {
    use chacha20poly1305::aead::{Aead, Payload};
    use chacha20poly1305::{KeyInit, XChaCha20Poly1305};

    use super::*;
    use crate::feed::layout::overhead;
    use crate::keys::SecretKey;

    fn cipher(seed: u8) -> Cipher {
        let secret = SecretKey::from_seed(&[seed; 32]);
        Cipher::new(secret.key(), ReadKey::derive(&secret))
    }

    #[test]
    fn blocks_are_xchacha20_poly1305_as_rustcrypto_has_it() {
        let (cipher, mut rng) = (cipher(1), fastrand::Rng::with_seed(1));
        let content: Vec<Vec<u8>> = (0..300)
            .chain([4096, 70_000])
            .map(|size| (0..size).map(|_| rng.u8(..)).collect())
            .collect();
        let content = Blocks::join(content).unwrap();
        let stored = cipher.encrypt(7, &content).unwrap();
        assert_eq!(cipher.decrypt(7, &stored).unwrap(), content);
        let grown = stored.data().len() - content.data().len();
        assert_eq!(grown as u64, overhead(7..7 + content.count()));

        let reference = XChaCha20Poly1305::new((&*cipher.key).into());
        for ((index, block), expected) in (7u64..).zip(stored.iter()).zip(content.iter()) {
            let (nonce, msg) = block.split_first_chunk::<NONCE>().unwrap();
            let aad = &[&cipher.feed.as_bytes()[..], &index.to_be_bytes()].concat();
            assert_eq!(reference.decrypt(nonce.into(), Payload { msg, aad }).unwrap(), expected);
        }
    }

    #[test]
    fn a_block_decrypts_only_whole_at_its_index_of_its_feed() {
        let cipher = cipher(1);
        let stored = cipher.encrypt(5, &Blocks::join(["content"]).unwrap()).unwrap();
        assert_eq!(cipher.decrypt(6, &stored), Err(CipherError::WrongKey(6)));
        let other_feed = Cipher { feed: self::cipher(2).feed, ..cipher.clone() };
        assert_eq!(other_feed.decrypt(5, &stored), Err(CipherError::WrongKey(5)));
        let other_key = Cipher { feed: cipher.feed, ..self::cipher(2) };
        assert_eq!(other_key.decrypt(5, &stored), Err(CipherError::WrongKey(5)));

        for at in 0..stored.data().len() {
            let mut flipped = stored.data().to_vec();
            flipped[at] ^= 1;
            for block in [&flipped[..], &stored.data()[..at]] {
                assert!(cipher.decrypt(5, &Blocks::join([block]).unwrap()).is_err());
            }
        }
    }
}
