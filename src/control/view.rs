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

use super::mounts;

/// What a command sees at a path.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct View {
    /// The nearest ancestor that exists, which may be the path itself.
    nearest: Place,
    /// What is mounted below the path, if the path exists.
    mounts: Option<Vec<Place>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Place {
    path: OsString,
    device: u64,
    inode: u64,
}

impl View {
    pub fn of(path: &Path) -> Option<Self> {
        let nearest = path.ancestors().find_map(|ancestor| Place::at(ancestor).ok())?;
        let mounts = (nearest.path() == path).then(|| Place::mounts_below(path));
        Some(Self { nearest, mounts })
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
        let mut ours = Place::mounts_below(self.nearest.path()).into_iter();
        match ours.find(|mount| !theirs.contains(mount) && mount.is_other_device()) {
            Some(mount) => {
                Err(differs(format!("sees another {} than this command", mount.path().display())))
            }
            None => Ok(()),
        }
    }
}

impl Place {
    fn at(path: &Path) -> io::Result<Self> {
        let metadata = path.metadata()?;
        Ok(Self { path: path.into(), device: metadata.dev(), inode: metadata.ino() })
    }

    fn mounts_below(path: &Path) -> Vec<Self> {
        mounts::below(path).iter().filter_map(|point| Self::at(point).ok()).collect()
    }

    fn path(&self) -> &Path {
        self.path.as_ref()
    }

    /// False for a directory that is mounted onto itself, as by systemd's `ReadWritePaths=`.
    fn is_other_device(&self) -> bool {
        let parent = self.path().parent().and_then(|parent| Self::at(parent).ok());
        parent.is_some_and(|parent| parent.device != self.device)
    }

    fn check(&self) -> Result<()> {
        let shown = self.path().display();
        match Self::at(self.path()) {
            Ok(own) if own == *self => Ok(()),
            Ok(_) => Err(differs(format!("sees another {shown} than this command"))),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(differs(format!("does not see {shown}")))
            }
            Err(error) => {
                Err(Error::new(ErrorKind::Io, format_args!("cannot use {shown}: {error}")))
            }
        }
    }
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
