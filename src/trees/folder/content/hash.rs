//! The SHA-256 of a file's content. A large file is hashed on a second thread.

use std::io::{self, Read};
use std::panic::resume_unwind;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};

use bytes::Bytes;
use sha2::{Digest, Sha256};

const LEAST_SIZE_FOR_A_THREAD: u64 = 4 << 20;
/// Together these bound what waits for the thread.
const SLICE: usize = 256 << 10;
const QUEUE: usize = 32;

pub(super) enum Hasher {
    Known([u8; 32]),
    Here(Sha256),
    Aside(SyncSender<Bytes>, JoinHandle<[u8; 32]>),
}

impl Hasher {
    pub fn for_size(size: u64) -> Self {
        let aside = (size >= LEAST_SIZE_FOR_A_THREAD).then(Self::spawn).and_then(Result::ok);
        aside.unwrap_or_else(|| Self::Here(Sha256::new()))
    }

    pub fn update(&mut self, bytes: &Bytes) {
        match self {
            Self::Known(_) => {}
            Self::Here(hash) => hash.update(bytes),
            Self::Aside(sender, _) => {
                bytes.chunks(SLICE).for_each(|slice| _ = sender.send(bytes.slice_ref(slice)));
            }
        }
    }

    pub fn finish(self) -> [u8; 32] {
        match self {
            Self::Known(hash) => hash,
            Self::Here(hash) => hash.finalize().into(),
            Self::Aside(sender, thread) => {
                drop(sender);
                thread.join().unwrap_or_else(|panic| resume_unwind(panic))
            }
        }
    }

    fn spawn() -> io::Result<Self> {
        let (sender, slices) = sync_channel::<Bytes>(QUEUE);
        let hash =
            move || slices.iter().fold(Sha256::new(), Sha256::chain_update).finalize().into();
        Ok(Self::Aside(sender, thread::Builder::new().spawn(hash)?))
    }
}

/// Hashes up to `size` bytes of `file`. `advance` is told of each read, and may end the work.
pub(in crate::trees::folder) fn hash_file<E>(
    file: impl Read,
    size: u64,
    failed: impl Fn(io::Error) -> E,
    mut advance: impl FnMut(u64) -> Result<(), E>,
) -> Result<[u8; 32], E> {
    let (mut rest, mut hash) = (file.take(size), Sha256::new());
    let mut buffer = vec![0; size.min(SLICE as u64) as usize];
    while let length @ 1.. = rest.read(&mut buffer).map_err(&failed)? {
        hash.update(&buffer[..length]);
        advance(length as u64)?;
    }
    Ok(hash.finalize().into())
}
