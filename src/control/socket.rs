//! The socket file in the home.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

const NAME: &str = "control.sock";
/// A socket address holds little more than this.
const MAX_PATH: usize = 100;

/// Who may use the socket, besides root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Owner,
    OwnerAndGroup,
}

impl Access {
    fn mode(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::OwnerAndGroup => 0o660,
        }
    }
}

pub fn path(home: &Path) -> PathBuf {
    home.join(NAME)
}

/// Call this only with the home locked, since it replaces whatever socket is there.
pub fn bind(home: &Path, access: Access) -> io::Result<UnixListener> {
    // The socket gets its mode where nobody else can reach it, and is then moved into place.
    let nursery =
        tempfile::Builder::new().permissions(Permissions::from_mode(0o700)).tempdir_in(home)?;
    let listener = with_short_path(nursery.path(), UnixListener::bind)?;
    fs::set_permissions(path(nursery.path()), Permissions::from_mode(access.mode()))?;
    fs::rename(path(nursery.path()), path(home))?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// `None` if nobody serves the socket.
pub fn connect(home: &Path) -> io::Result<Option<UnixStream>> {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, NotADirectory, NotFound};
    match with_short_path(home, UnixStream::connect) {
        Err(error)
            if matches!(
                error.kind(),
                NotFound | NotADirectory | ConnectionRefused | ConnectionReset
            ) =>
        {
            Ok(None)
        }
        result => result.map(Some),
    }
}

/// Reaches a deep home through a descriptor of its folder.
fn with_short_path<T>(home: &Path, open: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    if path(home).as_os_str().len() <= MAX_PATH || !cfg!(target_os = "linux") {
        return open(path(home));
    }
    let folder = File::open(home)?;
    open(format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()).into())
}
