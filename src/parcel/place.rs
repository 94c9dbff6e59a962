//! Moves what has arrived to its place.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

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

/// With `force`, files are replaced and directories are merged. No directory is ever removed.
pub(super) fn place(from: &Path, to: &Path, force: bool) -> Result<()> {
    if force {
        merge(from, to)?;
    } else {
        check_free(to)?;
        rename(from, to, rename_unless_taken)?;
    }
    to.parent().map_or(Ok(()), flush)
}

fn merge(from: &Path, to: &Path) -> Result<()> {
    let is_directory = from.symlink_metadata().map_err(Error::io("inspect", from))?.is_dir();
    match inspect(to)?.map(|found| found.is_dir()) {
        Some(true) if is_directory => {
            make_writable(from).map_err(Error::io("open", from))?;
            let entries = fs::read_dir(from).and_then(Iterator::collect::<io::Result<Vec<_>>>);
            for entry in entries.map_err(Error::io("list", from))? {
                merge(&entry.path(), &to.join(entry.file_name()))?;
            }
            return flush(to);
        }
        Some(true) => {
            let message =
                format!("{} is a directory, where a file is to go; move it away", to.display());
            return Err(Error::new(ErrorKind::Refused, message));
        }
        Some(false) if is_directory => fs::remove_file(to).map_err(Error::io("replace", to))?,
        _ => {}
    }
    rename(from, to, |from, to| fs::rename(from, to))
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

pub(super) fn flush(directory: &Path) -> Result<()> {
    match File::open(directory) {
        // A drop box can be written and not read.
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Ok(()),
        opened => opened.and_then(|it| it.sync_all()).map_err(Error::io("flush", directory)),
    }
}
