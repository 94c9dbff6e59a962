//! Whether a replica is encrypted, and with which key it is read and written.

use super::record::Record;
use super::replica::Replica;
use crate::feed::Summary;
use crate::feed::cipher::{Cipher, content_offset};
use crate::names::ReadKey;

impl Replica {
    /// Whether the header says so, or the node has a read key for the feed.
    pub fn is_encrypted(&self) -> bool {
        let has_key = self.settings().read_keys().get();
        // A link may bring any key. On the writer, only its own shows that the feed is encrypted.
        let is_own = |key| self.store().own_read_key().is_none_or(|own| own == key);
        self.settings().read(Record::is_encrypted) || has_key.is_some_and(is_own)
    }

    /// Whether block 0 is known to be a header, and not content.
    pub fn has_header(&self) -> bool {
        !self.is_log() || self.settings().read(Record::is_encrypted)
    }

    /// The key that the node itself has for the feed, if that is encrypted.
    pub fn read_key(&self) -> Option<ReadKey> {
        let key = || self.store().own_read_key().or(self.settings().read_keys().get());
        self.is_encrypted().then(key)?
    }

    /// Whether the feed is encrypted, and the node cannot read it.
    pub fn is_blind(&self) -> bool {
        self.is_encrypted() && self.read_key().is_none()
    }

    /// The bytes under a head, without what encryption has added.
    pub fn content_length(&self, Summary { length, byte_length, .. }: Summary) -> u64 {
        if self.is_encrypted() { content_offset(length, byte_length) } else { byte_length }
    }

    pub(super) fn cipher(&self) -> Option<Cipher> {
        Some(Cipher::new(self.store().key(), self.read_key()?))
    }
}
