//! Reads and writes the small files of a home.

use std::fs::{DirBuilder, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::error::{Error, Result};
use crate::storage::sync_folder;

pub(super) const MAX_FILE: u64 = 64 << 20;
/// Most files are smaller than this, and so arrive with one system call.
const FIRST_READ: usize = 1000;

/// A JSON file of the home: the version of its format, beside the fields of `record`.
#[derive(Serialize, Deserialize)]
pub(super) struct Versioned<R> {
    pub version: u32,
    #[serde(flatten)]
    pub record: R,
}

/// Atomically and durably gives a file new content, readable by its owner only.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    let folder = path.parent().unwrap_or(path);
    let replace = || {
        let mut file = NamedTempFile::new_in(folder)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        sync_folder(folder)
    };
    replace().map_err(Error::io("write", path))
}

/// Durably makes the absolute `path` and its missing parents, for their owner only.
pub(crate) fn create_folders(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.is_dir()).count();
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    path.ancestors().skip(1).take(missing).try_for_each(sync_folder)
}

/// Reads a file that feedmesh wrote, if it exists. One that never ends is an error.
pub(crate) fn read_file(path: &Path) -> Result<Option<Vec<u8>>> {
    let read = || {
        let mut bytes = Vec::with_capacity(FIRST_READ);
        if File::open(path)?.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
            return Err(io::Error::other("it is over the limit of 64 MiB"));
        }
        Ok(bytes)
    };
    match read() {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        bytes => bytes.map(Some).map_err(Error::io("read", path)),
    }
}
