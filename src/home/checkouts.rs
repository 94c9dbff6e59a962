//! What checkouts of a folder have written to each directory. It is kept in the home, so that the
//! directory holds the folder's files and nothing else.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::files::{Versioned, create_folders, read_file, replace_file};
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result};
use crate::trees::folder::LookAlikes;

const VERSION: u32 = 1;

/// The record of one directory.
pub(crate) struct CheckoutRecord {
    file: PathBuf,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Written {
    /// The last complete checkout, and those that were begun since.
    pub trees: Vec<Subtree>,
    #[serde(default, skip_serializing_if = "LookAlikes::is_empty")]
    pub look_alikes: LookAlikes,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Subtree {
    pub version: u64,
    #[serde(with = "hex")]
    pub path: Vec<u8>,
}

impl CheckoutRecord {
    /// `directory` is a canonical path.
    pub fn of(settings: &Settings, directory: &Path) -> Self {
        let name = hex::encode(Sha256::digest(directory.as_os_str().as_bytes()));
        Self { file: settings.folder().join(format!("checkouts/{name}.json")) }
    }

    pub fn read(&self) -> Result<Written> {
        let Some(bytes) = read_file(&self.file)? else { return Ok(Written::default()) };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { version: VERSION, record }) => Ok(record),
            _ => Err(Error::new(
                ErrorKind::Damaged,
                format_args!(
                    "cannot understand {}; delete it to start afresh",
                    self.file.display()
                ),
            )),
        }
    }

    pub fn write(&self, written: Written) -> Result<()> {
        if let Some(folder) = self.file.parent() {
            create_folders(folder).map_err(Error::io("create the folder of", &self.file))?;
        }
        let json = serde_json::to_vec(&Versioned { version: VERSION, record: written });
        replace_file(&self.file, &json.map_err(io::Error::from)?)
    }
}
