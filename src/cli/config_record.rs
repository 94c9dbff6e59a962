//! The file in the home that says which config the daemon was started with.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use feedmesh::{Error, ErrorKind, Result};
use tempfile::NamedTempFile;

const NAME: &str = "config-path";
/// The path and a newline follow.
const HEADER: &[u8] = b"feedmesh config path 1\n";

pub fn read(home: &Path) -> Result<Option<PathBuf>> {
    use io::ErrorKind::{NotADirectory, NotFound};
    let file = home.join(NAME);
    let unusable = |cause: &dyn std::fmt::Display| {
        Error::new(ErrorKind::Config, format_args!("cannot read {}: {cause}", file.display()))
    };
    let bytes = match fs::read(&file) {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => return Ok(None),
        bytes => bytes.map_err(|error| unusable(&error))?,
    };
    let path = bytes.strip_prefix(HEADER).and_then(|rest| rest.strip_suffix(b"\n"));
    let path =
        path.ok_or_else(|| unusable(&"its format is unknown; delete it, or use --config"))?;
    Ok(Some(OsStr::from_bytes(path).into()))
}

/// Records the absolute path `config`, or that there is none. Call this with the home locked.
pub fn update(home: &Path, config: Option<&Path>) -> io::Result<()> {
    if read(home).is_ok_and(|recorded| recorded.as_deref() == config) {
        return Ok(());
    }
    let Some(config) = config else { return fs::remove_file(home.join(NAME)) };
    // No record is better than a wrong one.
    write(home, config).inspect_err(|_| _ = fs::remove_file(home.join(NAME)))
}

fn write(home: &Path, config: &Path) -> io::Result<()> {
    let mut file = NamedTempFile::new_in(home)?;
    file.write_all(&[HEADER, config.as_os_str().as_bytes(), b"\n"].concat())?;
    // The members of the daemon's group may check its config too.
    file.as_file().set_permissions(Permissions::from_mode(0o644))?;
    file.as_file().sync_all()?;
    file.persist(home.join(NAME))?;
    fs::File::open(home)?.sync_all()
}
