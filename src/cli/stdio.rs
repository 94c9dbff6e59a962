//! Inherited descriptors, whatever they are.
//!
//! Opening one anew by its name fails for a socket and for another user's pipe.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::FileType;
use rustix::io::{Errno, retry_on_intr};

/// Reads and writes without a buffer, and waits even if the parent process made the descriptor
/// non-blocking. That flag is shared with the parent, so it is left as it is.
pub struct Blocking<T>(pub T);

fn names_stdin(path: &Path) -> bool {
    ["-", "/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"].map(Path::new).contains(&path)
}

pub fn names_stdout(path: &Path) -> bool {
    ["-", "/dev/stdout", "/dev/fd/1", "/proc/self/fd/1"].map(Path::new).contains(&path)
}

/// Whether `path` names an inherited descriptor, and so means nothing to another process.
pub fn names_descriptor(path: &Path) -> bool {
    names_stdin(path) || path.starts_with("/dev/fd") || path.starts_with("/proc/self")
}

/// Fails the second time, when the reader would take the used-up input for an empty one.
fn take_stdin() -> io::Result<File> {
    static IS_TAKEN: AtomicBool = AtomicBool::new(false);
    if IS_TAKEN.swap(true, Ordering::Relaxed) {
        return Err(io::Error::other("stdin can be read only once"));
    }
    Ok(io::stdin().as_fd().try_clone_to_owned()?.into())
}

/// Opens `path` to read it, or takes stdin if `path` names that.
pub fn open(path: &Path) -> io::Result<Blocking<File>> {
    let file = if names_stdin(path) {
        take_stdin()
    } else {
        open_or_inherit(path, |path| File::open(path))
    };
    file.map(Blocking)
}

/// Opens `path` with `open`. If that fails and `path` is `/dev/fd/N`, copies that descriptor.
pub fn open_or_inherit(path: &Path, open: fn(&Path) -> io::Result<File>) -> io::Result<File> {
    open(path).or_else(|error| inherited(path).ok_or(error))
}

#[cfg(target_os = "linux")]
fn inherited(path: &Path) -> Option<File> {
    use rustix::process::{PidfdFlags, PidfdGetfdFlags, getpid, pidfd_getfd, pidfd_open};
    let number = path.strip_prefix("/dev/fd").or_else(|_| path.strip_prefix("/proc/self/fd"));
    let number = number.ok()?.to_str()?.parse().ok()?;
    // The descriptor must be there before this opens one of its own.
    path.symlink_metadata().ok()?;
    let this_process = pidfd_open(getpid(), PidfdFlags::empty()).ok()?;
    pidfd_getfd(this_process, number, PidfdGetfdFlags::empty()).ok().map(File::from)
}

/// Elsewhere, opening `/dev/fd/N` copies the descriptor already.
#[cfg(not(target_os = "linux"))]
fn inherited(_path: &Path) -> Option<File> {
    None
}

pub fn is_stdout_piped() -> bool {
    let kind = rustix::fs::fstat(io::stdout()).map(|stat| FileType::from_raw_mode(stat.st_mode));
    matches!(kind, Ok(FileType::Fifo | FileType::Socket))
}

impl<T: AsFd> Read for Blocking<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        when_ready(self.0.as_fd(), PollFlags::IN, || rustix::io::read(&self.0, &mut *buffer))
    }
}

impl<T: AsFd> Write for Blocking<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        when_ready(self.0.as_fd(), PollFlags::OUT, || rustix::io::write(&self.0, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn when_ready(
    descriptor: BorrowedFd<'_>,
    events: PollFlags,
    mut transfer: impl FnMut() -> Result<usize, Errno>,
) -> io::Result<usize> {
    loop {
        match retry_on_intr(&mut transfer) {
            Err(Errno::AGAIN) => {
                _ = retry_on_intr(|| poll(&mut [PollFd::new(&descriptor, events)], None))?
            }
            result => return Ok(result?),
        }
    }
}
