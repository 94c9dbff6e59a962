//! Which version of a folder was checked out to each directory, and where the local indexes are.
//! All of it is kept in the home, so that a directory holds the folder's files and nothing else.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::files::{Versioned, create_folders, read_file, replace_file};
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result};
use crate::trees::folder::{LookAlikes, Mount};

const VERSION: u32 = 1;

/// The record of one directory.
pub(crate) struct CheckoutRecord {
    file: PathBuf,
    pub index: PathBuf,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Written {
    /// What checkouts may have written, for when the index is lost. There are several only if a
    /// version without an index was interrupted.
    pub trees: Vec<Subtree>,
    #[serde(default, skip_serializing_if = "LookAlikes::is_empty")]
    pub look_alikes: LookAlikes,
    /// Whether the index knows of those. The first release has no index, and drops this field.
    #[serde(default)]
    pub is_indexed: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mount: Option<Mount>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Subtree {
    pub version: u64,
    #[serde(with = "hex")]
    pub path: Vec<u8>,
}

pub(crate) fn commit_index(settings: &Settings) -> PathBuf {
    settings.folder().join("index/commit")
}

impl CheckoutRecord {
    /// `directory` is a canonical path.
    pub fn of(settings: &Settings, directory: &Path) -> Self {
        let name = hex::encode(Sha256::digest(directory.as_os_str().as_bytes()));
        Self {
            file: settings.folder().join(format!("checkouts/{name}.json")),
            index: settings.folder().join(format!("index/checkout-{name}")),
        }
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
