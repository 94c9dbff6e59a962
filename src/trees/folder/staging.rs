//! Writes a checkout's files aside, and gives them their names once they are whole and durable.

use std::io::{self, Write};

use rustix::fs::{RenameFlags, Timespec, Timestamps, UTIME_OMIT};
use rustix::io::Errno;

use super::error::{FolderError, failed};
use super::local::{Local, LocalDir};
use super::read_content;
use crate::trees::directory::{Entry, FileEntry};
use crate::trees::versions::BlockSource;

/// Files are flushed and given their names in batches of up to this many files, or bytes.
const BATCH_FILES: usize = 8192;
const BATCH_BYTES: u64 = 256 << 20;
/// A larger batch flushes the whole file system once, and not each file.
const FEW_FILES: usize = 16;

/// A file or symlink to write, and what stood in its place when that was decided.
pub(super) struct Pending {
    pub path: Vec<u8>,
    pub entry: Entry,
    pub replaces: Option<Local>,
}

/// Returns those of `pending` whose place has been taken since it was inspected.
pub(super) fn write_all<'a>(
    blocks: &mut dyn BlockSource,
    root: &LocalDir,
    mut pending: &'a [Pending],
) -> Result<Vec<&'a Pending>, FolderError> {
    blocks.prefetch(pending.iter().filter_map(Pending::file).map(FileEntry::blocks).collect());
    let mut refused = Vec::new();
    while !pending.is_empty() {
        let batch;
        (batch, pending) = pending.split_at(batch_length(pending));
        let staging = root.make(STAGING).map_err(failed("create", STAGING))?;
        let numbered = batch.iter().enumerate().map(|(at, file)| (at.to_string(), file));
        let flushes_each = batch.len() <= FEW_FILES || !cfg!(target_os = "linux");
        for (name, file) in numbered.clone() {
            stage(blocks, &staging, name.as_bytes(), file, flushes_each)?;
        }
        #[cfg(target_os = "linux")]
        if !flushes_each {
            rustix::fs::syncfs(&staging).map_err(failed("flush", STAGING))?;
        }
        let mut parents = Vec::new();
        for (name, file) in numbered {
            let installed = install(root, &mut parents, &staging, name.as_bytes(), file);
            if !installed.map_err(failed("write", &file.path))? {
                refused.push(file);
            }
        }
        clear(root).map_err(failed("remove", STAGING))?;
    }
    Ok(refused)
}

impl Pending {
    fn file(&self) -> Option<&FileEntry> {
        if let Entry::File(file) = &self.entry { Some(file) } else { None }
    }
}

fn batch_length(pending: &[Pending]) -> usize {
    let mut bytes = 0u64;
    let fits = |pending: &&Pending| {
        let after = bytes.saturating_add(pending.file().map_or(0, |file| file.size));
        std::mem::replace(&mut bytes, after) < BATCH_BYTES
    };
    pending.iter().take(BATCH_FILES).take_while(fits).count()
}

fn stage(
    blocks: &mut dyn BlockSource,
    staging: &LocalDir,
    name: &[u8],
    pending: &Pending,
    flush: bool,
) -> Result<(), FolderError> {
    let failed = |error: io::Error| failed("write", &pending.path)(error);
    match &pending.entry {
        Entry::File(file) => {
            let mut handle = staging.create(name, file.executable).map_err(failed)?;
            read_content(blocks, file, 0..file.size, |piece| {
                handle.write_all(&piece).map_err(failed)
            })?;
            set_modified(&handle, file.modified).map_err(failed)?;
            if flush { handle.sync_all().map_err(failed) } else { Ok(()) }
        }
        Entry::Symlink(target) => {
            rustix::fs::symlinkat(&target[..], staging, name).map_err(|error| failed(error.into()))
        }
        Entry::Directory => Ok(()),
    }
}

/// Moves a staged file to its path, unless that place has changed since it was inspected.
/// `parents` keeps the directories of the last path open.
fn install<'a>(
    root: &LocalDir,
    parents: &mut Vec<(&'a [u8], LocalDir)>,
    staging: &LocalDir,
    staged: &[u8],
    pending: &'a Pending,
) -> io::Result<bool> {
    let mut names: Vec<_> = pending.path.split(|&byte| byte == b'/').collect();
    let name = names.pop().unwrap_or_default();
    parents.truncate(
        parents.iter().zip(&names).take_while(|((open, _), wanted)| open == *wanted).count(),
    );
    for next in names.into_iter().skip(parents.len()) {
        match parents.last().map_or(root, |(_, parent)| parent).enter(next) {
            Err(error)
                if matches!(
                    Errno::from_io_error(&error),
                    Some(Errno::NOTDIR | Errno::LOOP | Errno::NOENT)
                ) =>
            {
                return Ok(false);
            }
            entered => parents.push((next, entered?)),
        }
    }
    let parent = parents.last().map_or(root, |(_, parent)| parent);
    if pending.replaces.is_none() {
        match rustix::fs::renameat_with(staging, staged, parent, name, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) => return Ok(false),
            // A file system without that flag.
            Err(Errno::INVAL) => {}
            result => return Ok(result.map(|()| true)?),
        }
    }
    let is_unchanged = parent.inspect(name)? == pending.replaces;
    if is_unchanged {
        rustix::fs::renameat(staging, staged, parent, name)?;
    }
    Ok(is_unchanged)
}

pub(super) fn set_modified(
    file: &std::fs::File,
    (seconds, nanoseconds): (i64, u32),
) -> io::Result<()> {
    let last_modification = Timespec { tv_sec: seconds, tv_nsec: nanoseconds.into() };
    Ok(rustix::fs::futimens(
        file,
        &Timestamps { last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT }, last_modification },
    )?)
}

pub(super) fn clear(root: &LocalDir) -> io::Result<()> {
    if root.inspect(STAGING)?.is_some() {
        let staging = root.enter(STAGING)?;
        staging.names()?.iter().try_for_each(|name| staging.remove(name, false))?;
        root.remove(STAGING, true)?;
    }
    Ok(())
}

/// Where a checkout keeps files until they are whole and durable.
pub(super) const STAGING: &[u8] = b".feedmesh-partial";
