//! Writes a checkout's files aside, where they wait until they are whole and durable.

use std::fs::File;
use std::io::{self, BufWriter, Seek, Write as _};

use rustix::fs::{Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::plan::Write;
use crate::feed::Meter;
use crate::trees::directory::{FILE_BLOCK_SIZE, Item, StoredFile};
use crate::trees::folder::content::{Stretch, read_stretches};
use crate::trees::folder::error::{FolderError, advance, failed};
use crate::trees::folder::local::{LocalDir, STAGING, permissions};
use crate::trees::versions::BlockSource;

/// The disk is asked to begin with a large file each time that this much more is written.
const WRITEBACK_BYTES: u64 = 8 << 20;

pub(super) struct Staging<'a> {
    pub directory: LocalDir,
    meter: &'a Meter,
    /// Whether each file is flushed, and not the whole file system once.
    flushes_each: bool,
}

impl<'a> Staging<'a> {
    pub fn create(
        root: &LocalDir,
        meter: &'a Meter,
        flushes_each: bool,
    ) -> Result<Self, FolderError> {
        let directory = root.make(STAGING, 0o700).map_err(failed("create", STAGING))?;
        Ok(Self { directory, meter, flushes_each })
    }

    /// Leaves nothing under `name` if it fails.
    pub fn stage(
        &self,
        blocks: &mut dyn BlockSource,
        name: &[u8],
        write: &Write,
    ) -> Result<(), FolderError> {
        let staged = match &write.item {
            Item::File(file) => self.stage_file(blocks, name, write, file),
            Item::Symlink(target) => rustix::fs::symlinkat(&target[..], &self.directory, name)
                .map_err(failed("write", &write.path)),
            Item::Directory(_) => Ok(()),
        };
        staged.inspect_err(|_| _ = self.directory.remove(name, false))
    }

    /// Makes what has been staged durable.
    pub fn flush(&self) -> Result<(), FolderError> {
        let flushed = if self.flushes_each { Ok(()) } else { self.directory.flush_file_system() };
        flushed.map_err(failed("flush", STAGING))
    }

    fn stage_file(
        &self,
        blocks: &mut dyn BlockSource,
        name: &[u8],
        write: &Write,
        file: &StoredFile,
    ) -> Result<(), FolderError> {
        let failed = |error: io::Error| failed("write", &write.path)(error);
        let grant = write.claim.grant;
        // Format 1 has no mode, and leaves that to the umask and to a default ACL.
        let usual = if file.entry.executable { 0o777 } else { 0o666 };
        let mode = file.mode.map_or(usual & !grant.withheld, |_| grant.mode());
        let handle = self.directory.create(name, mode).map_err(failed)?;
        if file.mode.is_some() {
            set_mode(&handle, mode).map_err(failed)?;
        }
        let is_plain = file.entry.first_block > 0 || file.entry.size == 0;
        if !is_plain {
            handle.set_len(file.entry.size).map_err(failed)?;
        }
        let mut output =
            BufWriter::with_capacity(if is_plain { 0 } else { FILE_BLOCK_SIZE as usize }, &handle);
        let mut written = 0;
        read_stretches(blocks, file, 0..file.entry.size, |Stretch { bytes, is_hole }| {
            let (before, length) = (written, bytes.len() as u64);
            written += length;
            if is_hole {
                output.seek_relative(length as i64).map_err(failed)?;
            } else {
                output.write_all(&bytes).map_err(failed)?;
            }
            if before / WRITEBACK_BYTES != written / WRITEBACK_BYTES {
                start_writeback(&handle, written);
            }
            advance(self.meter, length)
        })?;
        output.flush().map_err(failed)?;
        set_modified(&handle, file.entry.modified).map_err(failed)?;
        if self.flushes_each { handle.sync_all().map_err(failed) } else { Ok(()) }
    }
}

/// Removes the staging directory with all that is in it.
pub(super) fn clear(root: &LocalDir) -> Result<(), FolderError> {
    let clear = || {
        if root.inspect(STAGING)?.is_none() {
            return Ok(());
        }
        let staging = root.enter(STAGING)?;
        staging.names()?.iter().try_for_each(|name| staging.remove(name, false))?;
        root.remove(STAGING, true)
    };
    clear().map_err(failed("remove", STAGING))
}

/// A file system without modes, or a file of another user, keeps the one that it has.
pub(super) fn set_mode(file: impl std::os::fd::AsFd, mode: u16) -> io::Result<()> {
    match rustix::fs::fchmod(file, permissions(mode)) {
        Err(Errno::PERM | Errno::NOTSUP | Errno::NOSYS) => Ok(()),
        result => Ok(result?),
    }
}

pub(super) fn set_modified(file: &File, (seconds, nanoseconds): (i64, u32)) -> io::Result<()> {
    let last_modification = Timespec { tv_sec: seconds, tv_nsec: nanoseconds.into() };
    let last_access = Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT };
    Ok(rustix::fs::futimens(file, &Timestamps { last_access, last_modification })?)
}

/// Linux answers this advice by starting to write the pages, and keeps those that it is writing.
fn start_writeback(file: &File, end: u64) {
    #[cfg(target_os = "linux")]
    {
        let (start, length) = (end - WRITEBACK_BYTES, WRITEBACK_BYTES.try_into().ok());
        _ = rustix::fs::fadvise(file, start, length, rustix::fs::Advice::DontNeed);
    }
}
