//! Moves what has arrived to its place.

use std::ffi::OsString;
use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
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
/// or to change one of `private`.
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
            narrow_mode(from, to, &found).map_err(Error::io("restrict", to))?;
            make_writable(from).map_err(Error::io("open", from))?;
            names(from)?.iter().try_for_each(|name| merge(&from.join(name), &to.join(name)))?;
            return flush(to);
        }
        (true, Some(_)) => fs::remove_file(to).map_err(Error::io("replace", to))?,
        _ => {}
    }
    rename(from, to, |from, to| fs::rename(from, to))
}

/// A private directory may be all that keeps its files private.
fn narrow_mode(from: &Path, to: &Path, found: &Metadata) -> io::Result<()> {
    let (sent, mode) = (from.metadata()?.permissions().mode(), found.permissions().mode());
    let shut_out = [0o070, 0o007].into_iter().filter(|class| sent & class == 0).sum::<u32>();
    if mode & shut_out == 0 {
        return Ok(());
    }
    fs::set_permissions(to, PermissionsExt::from_mode(mode & !shut_out))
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
