//! Which key a handle reads its feed with.

use super::feed::Feed;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::cipher::{Cipher, CipherError};
use crate::names::ReadKey;

impl Feed {
    /// The node's own key for the feed, or else the one that came with this handle.
    pub(crate) fn known_read_key(&self) -> Option<ReadKey> {
        self.replica.read_key().or(self.read_key)
    }

    /// `None` for a plain feed, and without the read key.
    pub(super) fn cipher(&self) -> Option<Cipher> {
        Some(Cipher::new(self.key(), self.known_read_key()?))
    }

    pub(super) fn is_encrypted(&self) -> bool {
        self.read_key.is_some() || self.replica.is_encrypted()
    }

    /// Fails if the feed is known to be encrypted, and there is no `cipher` for it.
    pub(super) fn check_can_read(&self, cipher: Option<&Cipher>) -> Result<()> {
        if cipher.is_some() || !self.replica.is_encrypted() {
            return Ok(());
        }
        let missing = Error::from(CipherError::MissingKey);
        Err(match self.replica.settings().read_keys().failure() {
            Some(cause) => Error::new(ErrorKind::ReadKey, format_args!("{missing}; {cause}")),
            None => missing,
        })
    }
}
