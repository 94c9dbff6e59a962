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

/// What a command sees at the nearest existing ancestor of a path, which may be the path itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View {
    ancestor: OsString,
    device: u64,
    inode: u64,
}

impl View {
    pub fn of(path: &Path) -> Option<Self> {
        path.ancestors().find_map(|ancestor| Self::at(ancestor).ok())
    }

    /// Fails unless this process sees the same.
    pub fn check(&self) -> Result<()> {
        let ancestor = Path::new(&self.ancestor);
        let shown = ancestor.display();
        let difference = match Self::at(ancestor) {
            Ok(own) if own == *self => return Ok(()),
            Ok(_) => format!("sees another {shown} than this command"),
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                format!("does not see {shown}")
            }
            Err(error) => {
                return Err(Error::new(ErrorKind::Io, format_args!("cannot use {shown}: {error}")));
            }
        };
        let message = format!(
            "the daemon {difference}, as in a container or with systemd's PrivateTmp=; use a path \
             that both share, or stop the daemon while you run this"
        );
        Err(Error::new(ErrorKind::Refused, message))
    }

    fn at(path: &Path) -> io::Result<Self> {
        let metadata = path.metadata()?;
        Ok(Self { ancestor: path.into(), device: metadata.dev(), inode: metadata.ino() })
    }
}

/// Whether `message` tells of a denied permission or a read-only file system.
pub fn is_denial(message: &str) -> bool {
    let denials = [Errno::ACCESS, Errno::PERM, Errno::ROFS];
    denials.iter().any(|&errno| message.contains(&io::Error::from(errno).to_string()))
}
