//! One feed on disk: append, read, prove, accept a verified range, recover.
//!
//! Every method that touches files blocks, and all may be called from many threads at once.
//!
//! # Invariants
//!
//! - The bits in [`State`] say what is held. File contents without a bit mean nothing.
//! - A held right child has a held sibling and parent. A held node without a held sibling is a
//!   root of a head whose signature is held. So every node has a path to a signed head.
//! - A bit reaches the disk only after what it stands for, and only through the journal.
//! - A signature beyond the bitfield's length is the feed's own append, and its data and tree
//!   were flushed before it was written.

mod accept;
mod append;
mod audit;
mod checkpoint;
mod copy;
mod open;
pub(crate) mod proof_file;
mod query;
mod read;
mod repair;
mod state;

#[cfg(test)]
pub(crate) mod tests;

use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub(crate) use accept::AcceptError;
pub(crate) use append::{Append, AppendError};
pub(crate) use audit::Meter;
pub(crate) use copy::{CopyError, Import};
pub(crate) use query::{Answer, MAX_PUSH_BYTES, News, Query};
pub(crate) use read::{ReadError, Seek};
pub(crate) use repair::Findings;
pub(crate) use state::{Changes, Summary};

use self::state::State;
use crate::merkle::{Fork, Key, SecretKey, Verifier};
use crate::runs::Runs;
use crate::storage::Folder;
use crate::storage::journal::Record;

/// A feed and its files. Locks are taken in the order of the fields.
pub(crate) struct Store {
    key: Key,
    secret: Secret,
    folder: Folder,
    /// Shared by work that walks all the blocks, so that none is cleared beneath it.
    pin: RwLock<()>,
    /// Held for a checkpoint. Holds the record of one that failed part way.
    journal: Mutex<Option<Record>>,
    /// Held while data or tree are written, until the state says so.
    writing: Mutex<()>,
    /// Held from a flush of data or tree until its failure is recorded, because the system
    /// reports that failure only once.
    flushing: Mutex<()>,
    /// Never held across I/O, so the reactor may take it.
    state: Mutex<State>,
}

/// What the `secret_key` file holds.
enum Secret {
    Absent,
    Mismatched,
    Valid(Box<SecretKey>),
}

impl Store {
    pub fn key(&self) -> Key {
        self.key
    }

    pub fn is_writable(&self) -> bool {
        self.secret().is_some()
    }

    pub fn summary(&self) -> Summary {
        self.state.lock().summary()
    }

    /// The length of the longest verified head that a peer has shown, stored or not.
    pub fn shown_length(&self) -> u64 {
        self.state.lock().shown_length
    }

    pub fn fork(&self) -> Option<Arc<Fork>> {
        self.state.lock().fork.clone()
    }

    /// Runs `look` on the set of held blocks.
    pub fn held<T>(&self, look: impl FnOnce(&Runs) -> T) -> T {
        look(&self.state.lock().held.blocks)
    }

    /// The first of `blocks` that are not held.
    pub fn first_gap(&self, blocks: Range<u64>) -> Option<Range<u64>> {
        self.held(|held| held.gaps(blocks).next())
    }

    /// What changed since the last call. The first call reports everything that is held.
    pub fn take_changes(&self) -> Changes {
        self.state.lock().take_changes()
    }

    /// Limits the disk space that data from peers may bring the feed to.
    pub fn set_size_cap(&self, cap: Option<u64>) {
        self.state.lock().size_cap = cap;
    }

    fn secret(&self) -> Option<&SecretKey> {
        match &self.secret {
            Secret::Valid(secret) => Some(secret),
            Secret::Absent | Secret::Mismatched => None,
        }
    }

    fn verifier(&self) -> Verifier {
        let state = self.state.lock();
        Verifier { key: self.key, kind: state.kind, trusted: state.head.clone() }
    }
}
