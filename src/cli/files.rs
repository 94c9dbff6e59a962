//! The files that a command names.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::path::Path;

use feedmesh::{Error, ErrorKind, Result};

use super::stdio::{self, Blocking};

/// Opens `path`, or takes stdin if `path` names that.
pub fn open_input(path: &Path) -> Result<Blocking<File>> {
    stdio::open(path).map_err(file_error("open", path))
}

/// The daemon has another working folder than this process.
pub fn absolute(path: &Path) -> Result<OsString> {
    Ok(std::path::absolute(path).map_err(file_error("use", path))?.into())
}

/// For `map_err`: "cannot `action` `path`: cause".
pub fn file_error<'a>(action: &'a str, path: &'a Path) -> impl FnOnce(io::Error) -> Error + 'a {
    move |cause| {
        Error::new(ErrorKind::Io, format_args!("cannot {action} {}: {cause}", path.display()))
    }
}
