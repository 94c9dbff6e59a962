//! Moves what has arrived to its place.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Access, CWD, RenameFlags};
use rustix::io::Errno;

use crate::error::{Error, ErrorKind, Result};

/// Fails if something is at `to`.
pub(super) fn check_free(to: &Path) -> Result<()> {
    match inspect(to)? {
        None => Ok(()),
        Some(_) => Err(Error::new(
            ErrorKind::AlreadyExists,
            format_args!(
                "{} is there already; move it away, name another directory, or use --force",
                to.display()
            ),
        )),
    }
}

pub(super) fn move_to_free(from: &Path, to: &Path) -> Result<()> {
    check_free(to)?;
    rename(from, to, rename_unless_taken)?;
    to.parent().map_or(Ok(()), flush)
}

/// Replaces files and merges directories. It changes nothing if it would have to remove a directory,
/// to change one of `private`, or to enter one that it cannot move files into.
pub(super) fn merge_into(from: &Path, to: &Path, private: &[PathBuf]) -> Result<()> {
    let private: Vec<_> = private.iter().filter_map(|path| path.canonicalize().ok()).collect();
    let (Some(parent), Some(name)) = (to.parent(), to.file_name()) else { return check_free(to) };
    let parent = parent.canonicalize().map_err(Error::io("open", parent))?;
    check_merge(from, &parent.join(name), &private)?;
    merge(from, to)?;
    flush(&parent)
}

fn check_merge(from: &Path, to: &Path, private: &[PathBuf]) -> Result<()> {
    let Some(found) = inspect(to)? else { return Ok(()) };
    let refuse = |why| Err(Error::new(ErrorKind::Refused, format_args!("{} {why}", to.display())));
    if private.iter().any(|private| to.starts_with(private)) {
        return refuse("belongs to the home, which has secret keys; name another directory");
    }
    match (is_directory(from)?, found.is_dir()) {
        (true, true) if from.metadata()?.dev() != found.dev() => {
            refuse("is on another file system; name a directory on that one")
        }
        (true, true) if !may_change(to, &found) => refuse("cannot be written to"),
        (true, true) => names(from)?
            .iter()
            .try_for_each(|name| check_merge(&from.join(name), &to.join(name), private)),
        (false, true) => refuse("is a directory, where a file is to go; move it away"),
        (_, false) => Ok(()),
    }
}

fn merge(from: &Path, to: &Path) -> Result<()> {
    match (is_directory(from)?, inspect(to)?) {
        (true, Some(found)) if found.is_dir() => {
            merge_directories(from, to, found.permissions().mode())?;
            return flush(to);
        }
        (true, Some(_)) => fs::remove_file(to).map_err(Error::io("replace", to))?,
        _ => {}
    }
    rename(from, to, |from, to| fs::rename(from, to))
}

/// `to` has `mode`. It becomes private if `from` is, since that may be all that guards its files.
fn merge_directories(from: &Path, to: &Path, mode: u32) -> Result<()> {
    let sent = from.metadata()?.permissions().mode();
    let shut_out = [0o070, 0o007].into_iter().filter(|class| sent & class == 0).sum::<u32>();
    let change = |old: u32, new: u32| {
        let set = || fs::set_permissions(to, PermissionsExt::from_mode(new));
        if old == new { Ok(()) } else { set().map_err(Error::io("change the mode of", to)) }
    };
    let (narrowed, writable) = (mode & !shut_out, mode & !shut_out | 0o700);
    change(mode, writable)?;
    make_writable(from).map_err(Error::io("open", from))?;
    let merged = names(from)?.iter().try_for_each(|name| merge(&from.join(name), &to.join(name)));
    merged.and(change(writable, narrowed))
}

/// Its owner can make it writable.
fn may_change(directory: &Path, found: &Metadata) -> bool {
    found.uid() == rustix::process::geteuid().as_raw()
        || rustix::fs::access(directory, Access::WRITE_OK | Access::EXEC_OK).is_ok()
}

fn is_directory(path: &Path) -> Result<bool> {
    Ok(path.symlink_metadata().map_err(Error::io("inspect", path))?.is_dir())
}

fn names(directory: &Path) -> Result<Vec<OsString>> {
    let list = || fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name())).collect();
    let listed: io::Result<_> = list();
    listed.map_err(Error::io("list", directory))
}

/// A directory can change its parent only while it is writable.
fn rename(from: &Path, to: &Path, how: impl Fn(&Path, &Path) -> io::Result<()>) -> Result<()> {
    let found = from.symlink_metadata().map_err(Error::io("inspect", from))?;
    if !found.is_dir() || found.permissions().mode() & 0o200 != 0 {
        return how(from, to).map_err(Error::io("create", to));
    }
    let moved = make_writable(from).and_then(|()| how(from, to));
    let restored = fs::set_permissions(if moved.is_ok() { to } else { from }, found.permissions());
    moved.and(restored).map_err(Error::io("create", to))
}

fn rename_unless_taken(from: &Path, to: &Path) -> io::Result<()> {
    match rustix::fs::renameat_with(CWD, from, CWD, to, RenameFlags::NOREPLACE) {
        // NFS, among others, lacks the flag. The name was free a moment ago.
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => fs::rename(from, to),
        renamed => Ok(renamed?),
    }
}

fn make_writable(directory: &Path) -> io::Result<()> {
    let mode = directory.metadata()?.permissions().mode();
    fs::set_permissions(directory, PermissionsExt::from_mode(mode | 0o700))
}

fn inspect(path: &Path) -> Result<Option<Metadata>> {
    match path.symlink_metadata() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        found => found.map(Some).map_err(Error::io("inspect", path)),
    }
}

fn flush(directory: &Path) -> Result<()> {
    match File::open(directory) {
        // A drop box can be written and not read.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        opened => opened.and_then(|it| it.sync_all()).map_err(Error::io("flush", directory)),
    }
}
