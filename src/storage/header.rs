//! The 32 bytes that start the tree, signatures and bitfield files.

use super::{File, Name, StorageError};

pub(super) const LENGTH: u64 = 32;

const MAGIC: [u8; 3] = [0x05, 0x02, 0x57];
const VERSION: u8 = 0;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Header {
    pub entry_size: u16,
    pub algorithm: Vec<u8>,
}

impl Header {
    pub fn new(entry_size: usize, algorithm: &str) -> Self {
        Self { entry_size: entry_size as u16, algorithm: algorithm.into() }
    }

    pub fn encode(&self, name: Name) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend([type_byte(name), VERSION]);
        bytes.extend(self.entry_size.to_be_bytes());
        bytes.push(self.algorithm.len() as u8);
        bytes.extend(&self.algorithm);
        bytes.resize(LENGTH as usize, 0);
        bytes
    }

    pub fn read(file: &File, name: Name) -> Result<Self, StorageError> {
        let bytes = file.read(0, LENGTH as usize)?;
        if bytes.len() < LENGTH as usize {
            return Err(name.damaged("is truncated"));
        }
        if bytes[..3] != MAGIC || bytes[3] != type_byte(name) {
            return Err(name.damaged("does not start with a SLEEP header"));
        }
        if bytes[4] != VERSION {
            return Err(name.damaged("has an unknown format version"));
        }
        Ok(Self {
            entry_size: u16::from_be_bytes([bytes[5], bytes[6]]),
            algorithm: bytes[8..].iter().copied().take(bytes[7].into()).collect(),
        })
    }
}

fn type_byte(name: Name) -> u8 {
    match name {
        Name::Bitfield => 0,
        Name::Signatures => 1,
        _ => 2,
    }
}
