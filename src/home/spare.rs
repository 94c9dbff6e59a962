//! Replaces a small file on a disk that has no free block.
//!
//! Deleting a reserve would not do: another process may take the space first, and a disk that root
//! has filled gives none back to other users. So the new content goes into blocks that are
//! allocated already, and no space passes through the file system's hands.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use crate::storage::sync_folder;

const SIZE: u64 = 16 << 10;
/// A disk writes this much whole or not at all.
const SECTOR: usize = 512;

/// A file in the home whose content means nothing.
pub(crate) struct Spare {
    home: PathBuf,
    /// Whether it has its size. Held while it is used.
    is_whole: Mutex<bool>,
}

impl Spare {
    pub fn new(home: &Path) -> Self {
        Self { home: home.to_owned(), is_whole: Mutex::new(false) }
    }

    /// Gives the spare its size, if there is room. Blocks.
    pub fn refill(&self) {
        let mut is_whole = self.is_whole.lock();
        let refill = || {
            let file = File::options().append(true).create(true).mode(0o600).open(self.path())?;
            let lacking = SIZE.saturating_sub(file.metadata()?.len());
            io::copy(&mut io::Read::take(io::repeat(b' '), lacking), &mut &file)
        };
        *is_whole = *is_whole || refill().is_ok();
    }

    /// Atomically and durably gives the JSON file at `path` new content. Blocks.
    pub fn replace(&self, path: &Path, json: &[u8]) -> io::Result<()> {
        let mut is_whole = self.is_whole.lock();
        *is_whole = false;
        match self.fill(json).and_then(|()| swap(&self.path(), path)) {
            Ok(()) => sync_folder(path.parent().unwrap_or(path)),
            // A home that was full before it had a spare.
            Err(error) => overwrite_sector(path, json).map_err(|_| error),
        }
    }

    fn fill(&self, bytes: &[u8]) -> io::Result<()> {
        // Until the last swap is durable, a crash could make this a feed's record again.
        sync_folder(&self.home)?;
        let file = File::options().write(true).open(self.path())?;
        file.write_all_at(bytes, 0)?;
        file.set_len(bytes.len() as u64)?;
        file.sync_all()
    }

    fn path(&self) -> PathBuf {
        self.home.join("spare")
    }
}

/// The file that is replaced becomes the next spare, where the system can do that.
fn swap(spare: &Path, path: &Path) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        if renameat_with(CWD, spare, CWD, path, RenameFlags::EXCHANGE).is_ok() {
            return Ok(());
        }
    }
    fs::rename(spare, path)
}

/// JSON may end in spaces, so the file is valid after each of the two writes.
fn overwrite_sector(path: &Path, json: &[u8]) -> io::Result<()> {
    let file = File::options().write(true).open(path)?;
    let old_length = file.metadata()?.len();
    let mut padded = json.to_vec();
    if old_length.max(json.len() as u64) > SECTOR as u64 {
        return Err(io::ErrorKind::StorageFull.into());
    }
    padded.resize(SECTOR, b' ');
    file.write_all_at(&[b' '; SECTOR][old_length as usize..], old_length)?;
    file.sync_all()?;
    file.write_all_at(&padded, 0)?;
    file.sync_all()
}
