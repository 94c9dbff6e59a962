//! The journal: one record that makes a change to the bitfield and the signatures atomic.
//!
//! The file is empty between checkpoints. A record that fails its checksum was never finished,
//! so nothing of it was applied.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut};

use super::bitfield::{self, Bits};
use super::{Folder, Mode, Name, SignatureFile, StorageError, envelope};
use crate::keys::Signature;
use crate::merkle::MAX_LENGTH;
use crate::runs::Runs;

const MAGIC: &[u8; 7] = b"feedjnl";
/// Version 2 adds the lost nodes. A record without any is written as version 1.
const WITHOUT_LOST_NODES: u8 = 1;
const WITH_LOST_NODES: u8 = 2;
/// Room for 16 million runs.
const MAX_SIZE: usize = 256 << 20;

/// Changes that the bitfield and signatures files do not show yet.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    pub gained: Bits,
    /// What is no longer held. None of it is in `gained`.
    pub lost: Bits,
    /// Signatures by length.
    pub signatures: BTreeMap<u64, Signature>,
}

impl Record {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The record that an interrupted [`Self::commit`] left behind.
    pub fn read(folder: &Folder) -> Result<Option<Self>, StorageError> {
        let bytes = folder.read(Name::Journal, MAX_SIZE)?.unwrap_or_default();
        match envelope::open(MAGIC, &bytes) {
            Some((version @ (WITHOUT_LOST_NODES | WITH_LOST_NODES), body)) => {
                decode(version, body).map(Some).ok_or(Name::Journal.damaged("is malformed"))
            }
            Some(_) => Err(Name::Journal.damaged("was written by a newer feedmesh")),
            None => Ok(None),
        }
    }

    /// Makes the record durable, then applies it. The blocks and nodes that it names must be
    /// durable already.
    ///
    /// After a failure, call this again on the same record before committing any other. It
    /// writes every byte anew, so it does not rely on a flush that has failed.
    pub fn commit(&self, folder: &Folder) -> Result<(), StorageError> {
        let journal = folder.open(Name::Journal, Mode::Create)?;
        journal.write(0, &self.encode())?;
        journal.flush()?;

        if !self.signatures.is_empty() {
            let file = SignatureFile::open(folder, Mode::Write)?;
            self.signatures
                .iter()
                .try_for_each(|(&length, signature)| file.put(length, signature))?;
            file.0.flush()?;
        }
        let file = folder.open(Name::Bitfield, Mode::Write)?;
        bitfield::update(&file, &self.gained, &self.lost)?;
        file.flush()?;
        // If a crash undoes this, the record is applied once more, which changes nothing.
        journal.shrink(0)
    }

    fn encode(&self) -> Vec<u8> {
        let mut body = Vec::new();
        let lost_nodes = Some(&self.lost.nodes).filter(|nodes| !nodes.is_empty());
        let version = if lost_nodes.is_some() { WITH_LOST_NODES } else { WITHOUT_LOST_NODES };
        let sets = [&self.gained.blocks, &self.gained.nodes, &self.lost.blocks];
        for runs in sets.into_iter().chain(lost_nodes) {
            body.put_u64(runs.run_count() as u64);
            runs.to_deltas().into_iter().for_each(|delta| body.put_u64(delta));
        }
        for (&length, signature) in &self.signatures {
            body.put_u64(length);
            body.put_slice(signature);
        }
        envelope::wrap(MAGIC, version, &body)
    }
}

fn decode(version: u8, mut body: &[u8]) -> Option<Record> {
    let mut runs = |limit: u64| {
        let numbers = body.try_get_u64().ok()?.checked_mul(2)?;
        let deltas: Option<Vec<u64>> = (0..numbers).map(|_| body.try_get_u64().ok()).collect();
        Runs::from_deltas(&deltas?, limit)
    };
    let gained = Bits { blocks: runs(MAX_LENGTH)?, nodes: runs(2 * MAX_LENGTH)? };
    let mut lost = Bits { blocks: runs(MAX_LENGTH)?, nodes: Runs::default() };
    if version == WITH_LOST_NODES {
        lost.nodes = runs(2 * MAX_LENGTH)?;
    }
    let mut record = Record { gained, lost, signatures: BTreeMap::new() };
    while !body.is_empty() {
        let length = body.try_get_u64().ok().filter(|length| (1..=MAX_LENGTH).contains(length))?;
        let mut signature = SignatureFile::ABSENT;
        body.try_copy_to_slice(&mut signature).ok()?;
        record.signatures.insert(length, signature);
    }
    Some(record)
}
