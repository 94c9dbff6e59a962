//! Makes sure that a path means the same to the node as to the command that named it.
//!
//! A daemon in a container, or with systemd's `PrivateTmp=`, sees other files at the same paths.

use std::ffi::OsString;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use feedmesh::{Error, ErrorKind, Result};
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::mounts::{self, Mount};

/// What a command sees at a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    /// The nearest ancestor that exists, which may be the path itself.
    nearest: Place,
    /// What is mounted below the path, if the path exists.
    mounts: Option<Vec<Place>>,
}

/// A path, and the file that it leads to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place {
    path: OsString,
    device: u64,
    inode: u64,
}

impl View {
    pub fn of(path: &Path) -> Option<Self> {
        let Self { nearest, .. } = Self::without_mounts(path)?;
        let places = || {
            mounts::below(path).iter().filter_map(|mount| Place::at(&mount.point).ok()).collect()
        };
        let mounts = (nearest.path() == path).then(places);
        Some(Self { nearest, mounts })
    }

    /// For work that does not go below `path`.
    pub fn without_mounts(path: &Path) -> Option<Self> {
        let nearest = path.ancestors().find_map(|ancestor| Place::at(ancestor).ok())?;
        Some(Self { nearest, mounts: None })
    }

    /// Fails unless this process sees the same.
    pub fn check(&self) -> Result<()> {
        self.nearest.check()?;
        let Some(theirs) = &self.mounts else { return Ok(()) };
        // A mount that this user may not enter is an error only if the work gets there.
        for mount in theirs {
            if let Err(error) = mount.check()
                && error.kind() == ErrorKind::Refused
            {
                return Err(error);
            }
        }
        let is_theirs = |mount: &Mount| theirs.iter().any(|place| place.path() == mount.point);
        let mut ours = mounts::below(self.nearest.path()).into_iter();
        match ours.find(|mount| !is_theirs(mount) && mount.hides_files()) {
            Some(mount) => Err(sees_another(&mount.point)),
            None => Ok(()),
        }
    }
}

impl Place {
    pub fn at(path: &Path) -> io::Result<Self> {
        let metadata = path.metadata()?;
        Ok(Self { path: path.into(), device: metadata.dev(), inode: metadata.ino() })
    }

    fn path(&self) -> &Path {
        self.path.as_ref()
    }

    fn check(&self) -> Result<()> {
        let shown = self.path().display();
        match Self::at(self.path()) {
            Ok(own) if own == *self => Ok(()),
            Ok(_) => Err(sees_another(self.path())),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(differs(format!("does not see {shown}")))
            }
            Err(error) => {
                Err(Error::new(ErrorKind::Io, format_args!("cannot use {shown}: {error}")))
            }
        }
    }
}

fn sees_another(path: &Path) -> Error {
    differs(format!("sees another {} than this command", path.display()))
}

fn differs(difference: String) -> Error {
    let message = format!(
        "the daemon {difference}, as in a container or with systemd's PrivateTmp=; use a path \
         that both share, or stop the daemon while you run this"
    );
    Error::new(ErrorKind::Refused, message)
}

/// Whether `message` tells of a denied permission or a read-only file system.
pub fn is_denial(message: &str) -> bool {
    let denials = [Errno::ACCESS, Errno::PERM, Errno::ROFS];
    denials.iter().any(|&errno| message.contains(&io::Error::from(errno).to_string()))
}
