//! The socket file in the home.

use std::fs::{self, File, Permissions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use feedmesh::{Error, ErrorKind, Result};
use socket2::{Domain, SockAddr, Socket, Type};

const NAME: &str = "control.sock";
/// An empty file that keeps an inode for the socket, in case the disk runs out of them.
const SPARE: &str = "control.spare";
const BACKLOG: i32 = 1024;

/// Who may use the socket, besides root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Owner,
    OwnerAndGroup,
}

pub enum Connected {
    /// It does not block.
    Stream(UnixStream),
    /// Somebody listens, and has not accepted for a long time.
    BacklogFull,
    Nobody,
}

impl Access {
    fn mode(self) -> u32 {
        match self {
            Self::Owner => 0o600,
            Self::OwnerAndGroup => 0o660,
        }
    }
}

/// Needs no free block. Call this only with the home locked, since it replaces what is there.
pub fn bind(home: &Path, access: Access) -> io::Result<UnixListener> {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    let socket = new_socket()?;
    _ = fs::remove_file(path(home));
    match with_address(home, |address| socket.bind(address)) {
        Err(error) if matches!(error.kind(), StorageFull | QuotaExceeded) => {
            fs::remove_file(home.join(SPARE)).or(Err(error))?;
            with_address(home, |address| socket.bind(address))?;
        }
        bound => bound?,
    }
    // Nobody can connect before the socket listens, and by then it has its mode.
    fs::set_permissions(path(home), Permissions::from_mode(access.mode()))?;
    socket.listen(BACKLOG)?;
    keep_spare_inode(home);
    Ok(OwnedFd::from(socket).into())
}

/// Call this with the home still locked, and the listener closed.
pub fn remove(home: &Path) {
    _ = fs::remove_file(path(home));
    keep_spare_inode(home);
}

pub fn is_gone(home: &Path) -> bool {
    path(home).try_exists().is_ok_and(|exists| !exists)
}

/// Never blocks.
pub fn connect(home: &Path) -> Result<Connected> {
    use io::ErrorKind::{ConnectionRefused, ConnectionReset, NotADirectory, NotFound, WouldBlock};
    let socket = new_socket()?;
    let Err(error) = with_address(home, |address| socket.connect(address)) else {
        return Ok(Connected::Stream(OwnedFd::from(socket).into()));
    };
    match error.kind() {
        WouldBlock => Ok(Connected::BacklogFull),
        NotFound | NotADirectory | ConnectionRefused | ConnectionReset => Ok(Connected::Nobody),
        _ => {
            let advice = "run this as the home's owner, or as a member of its group";
            let message = format!("cannot use {}: {error}; {advice}", path(home).display());
            Err(Error::new(ErrorKind::Io, message))
        }
    }
}

fn path(home: &Path) -> PathBuf {
    home.join(NAME)
}

fn new_socket() -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn keep_spare_inode(home: &Path) {
    _ = File::create_new(home.join(SPARE));
}

/// Reaches a home that is too deep for a socket address through a descriptor of its folder.
fn with_address(home: &Path, work: impl FnOnce(&SockAddr) -> io::Result<()>) -> io::Result<()> {
    match SockAddr::unix(path(home)) {
        #[cfg(target_os = "linux")]
        Err(_) => {
            use rustix::fs::{Mode, OFlags};
            use std::os::fd::AsRawFd;
            // A member of the group may pass through the home, but not read it.
            let folder = rustix::fs::open(home, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
            work(&SockAddr::unix(format!("/proc/self/fd/{}/{NAME}", folder.as_raw_fd()))?)
        }
        address => work(&address?),
    }
}
