//! Reads a file of the user's, and notices if it changes meanwhile.

use std::fs::File;
use std::iter::{Flatten, Peekable};
use std::sync::mpsc::{IntoIter, sync_channel};
use std::thread::{self, Scope};

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::fs::SeekFrom;
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use crate::trees::directory::FILE_BLOCK_SIZE;
use crate::trees::folder::content::{WINDOW, hash_file};
use crate::trees::folder::error::{FolderError, failed};
use crate::trees::folder::local::{Descent, LocalDir, Stamp, is_displaced};

/// Small files are read ahead in groups of this many, and fewer are not worth a thread.
const GROUP: usize = 32;
const GROUPS_AHEAD: usize = 16;

pub(super) struct OpenFile<'a> {
    pub path: &'a [u8],
    /// As it was opened.
    pub stamp: Stamp,
    /// Whether that stamp was old enough by then to show any later change.
    pub is_settled: bool,
    state: State,
}

enum State {
    Open(File),
    Loaded { bytes: Bytes, hash: [u8; 32] },
}

/// Opens, reads and hashes small files on a second thread.
pub(super) struct ReadAhead<'a> {
    files: Peekable<Flatten<IntoIter<Vec<Loaded<'a>>>>>,
}

/// Without the file if anything was amiss, which a second attempt will tell.
type Loaded<'a> = (&'a [u8], Option<OpenFile<'a>>);

impl<'a> OpenFile<'a> {
    /// `None` if no regular file is there.
    pub fn open(descent: &mut Descent<'_>, path: &'a [u8]) -> Result<Option<Self>, FolderError> {
        let file = match descent.parent(path).and_then(|(parent, name)| parent.read(name)) {
            Err(error) if is_displaced(&error) => return Ok(None),
            opened => opened.map_err(failed("read", path))?,
        };
        let stamp = Stamp::of(&file).map_err(failed("read", path))?;
        Ok(stamp.map(|stamp| Self {
            path,
            stamp,
            is_settled: stamp.is_settled(),
            state: State::Open(file),
        }))
    }

    /// Is known only for a file that was read ahead.
    pub fn known_hash(&self) -> Option<[u8; 32]> {
        if let State::Loaded { hash, .. } = self.state { Some(hash) } else { None }
    }

    /// `None` if the file has changed.
    pub fn hash(
        &self,
        advance: impl FnMut(u64) -> Result<(), FolderError>,
    ) -> Result<Option<[u8; 32]>, FolderError> {
        let State::Open(file) = &self.state else { return Ok(self.known_hash()) };
        let hash =
            hash_file(file, self.stamp.size, |error| failed("read", self.path)(error), advance)?;
        Ok(self.is_unchanged(file)?.then_some(hash))
    }

    /// The bytes from `offset` on, up to a window. `None` if the file has changed.
    pub fn window(&self, offset: u64) -> Result<Option<Bytes>, FolderError> {
        let file = match &self.state {
            State::Open(file) => file,
            State::Loaded { bytes, .. } => return Ok(Some(bytes.clone())),
        };
        let length = WINDOW.min(self.stamp.size - offset) as usize;
        if self.stamp.size > WINDOW && is_hole(file, offset, length as u64) {
            return Ok(self.is_unchanged(file)?.then(|| vec![0; length].into()));
        }
        let mut bytes = Vec::with_capacity(length);
        while bytes.len() < length {
            let at = offset + bytes.len() as u64;
            let read = || rustix::io::pread(file, spare_capacity(&mut bytes), at);
            if rustix::io::retry_on_intr(read).map_err(failed("read", self.path))? == 0 {
                return Ok(None);
            }
        }
        bytes.truncate(length);
        Ok(self.is_unchanged(file)?.then(|| bytes.into()))
    }

    fn load(descent: &mut Descent<'_>, path: &'a [u8]) -> Option<Self> {
        let open =
            Self::open(descent, path).ok()?.filter(|open| open.stamp.size <= FILE_BLOCK_SIZE)?;
        let bytes = open.window(0).ok()??;
        Some(Self { state: State::Loaded { hash: Sha256::digest(&bytes).into(), bytes }, ..open })
    }

    fn is_unchanged(&self, file: &File) -> Result<bool, FolderError> {
        Ok(Stamp::of(file).map_err(failed("read", self.path))? == Some(self.stamp))
    }
}

impl<'a> ReadAhead<'a> {
    /// `files` are paths with their sizes, in the order in which they will be asked for.
    pub fn start<'s>(
        threads: &'s Scope<'s, '_>,
        root: &'s LocalDir,
        mut files: Vec<(&'a [u8], u64)>,
    ) -> Self
    where
        'a: 's,
    {
        let (sender, groups) = sync_channel(GROUPS_AHEAD);
        files.retain(|(_, size)| *size <= FILE_BLOCK_SIZE);
        if files.len() >= GROUP {
            // Without the thread, each file is read when its turn comes.
            _ = thread::Builder::new().spawn_scoped(threads, move || {
                let descent = &mut Descent::new(root);
                let mut load = |&(path, _): &(&'a [u8], u64)| (path, OpenFile::load(descent, path));
                _ = files
                    .chunks(GROUP)
                    .try_for_each(|group| sender.send(group.iter().map(&mut load).collect()));
            });
        }
        Self { files: groups.into_iter().flatten().peekable() }
    }

    pub fn take(&mut self, path: &[u8]) -> Option<OpenFile<'a>> {
        self.files.next_if(|(next, _)| *next == path)?.1
    }
}

/// Reading a hole would fill the page cache with zeros.
fn is_hole(file: &File, offset: u64, length: u64) -> bool {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(data) => data >= offset + length,
        Err(error) => error == Errno::NXIO,
    }
}
