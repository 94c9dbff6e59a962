//! The drive that a checkout's directory is on.

use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::trees::folder::local::LocalDir;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mount {
    #[serde(with = "hex")]
    point: Vec<u8>,
    drive: u64,
}

impl Mount {
    /// The innermost mount that a canonical path lies in, unless that is the root, which cannot go.
    pub fn around(path: &Path) -> Option<Self> {
        path.ancestors().filter(|path| path.parent().is_some()).find_map(|path| {
            let drive = LocalDir::open(path).ok().filter(LocalDir::is_mount)?.drive().ok()?;
            Some(Self { point: path.as_os_str().as_bytes().into(), drive })
        })
    }

    pub fn point(&self) -> PathBuf {
        std::ffi::OsString::from_vec(self.point.clone()).into()
    }

    /// A directory that a service has mounted onto itself is still there without that.
    pub fn is_gone(&self) -> bool {
        let is_there = |point: LocalDir| {
            point.is_mount() || point.drive().is_ok_and(|drive| drive == self.drive)
        };
        !LocalDir::open(&self.point()).is_ok_and(is_there)
    }
}
