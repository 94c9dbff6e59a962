//! Whose a home is, and running a node as that user.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use feedmesh::{Error, ErrorKind, Result};
use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;
use rustix::process::{Gid, Signal, Uid, geteuid};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};

#[derive(Clone, Copy)]
struct Owner {
    user: Uid,
    group: Gid,
}

/// Whether `path` is a home. One that this user cannot look into may be.
pub fn is_home(path: &Path) -> bool {
    use io::ErrorKind::{NotADirectory, NotFound};
    let is_missing = |name| {
        let metadata = path.join(name).symlink_metadata();
        metadata.is_err_and(|error| matches!(error.kind(), NotFound | NotADirectory))
    };
    !(is_missing("format") && is_missing("feedmesh.toml"))
}

/// False for a user whom the home lets in only through the daemon, such as a member of its group.
pub fn may_open(home: &Path) -> bool {
    let is_denied =
        |path: &Path, access| accessat(CWD, path, access, AtFlags::EACCESS) == Err(Errno::ACCESS);
    Owner::of(home).is_none_or(|owner| owner.user == geteuid())
        || !(is_denied(home, Access::WRITE_OK)
            || is_denied(&home.join("identity"), Access::READ_OK))
}

/// A runtime for the node of `home`. If root asks for another user's home, its threads are that
/// user's, since the user could not read the files that root made. The calling thread stays root's.
pub fn runtime_as_owner(home: &Path) -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    if let Some(owner) =
        Owner::of(home).filter(|owner| geteuid().is_root() && !owner.user.is_root())
    {
        owner.check_on_a_spare_thread(home)?;
        builder.on_thread_start(move || {
            // It worked a moment ago, and going on as root would damage the home.
            owner.take_over_thread().unwrap_or_else(|_| std::process::abort());
        });
    }
    let runtime = builder.enable_all().build()?;
    let _entered = runtime.enter();
    // With a handler, a file over `ulimit -f` is a write error and not the end of the process.
    _ = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()));
    Ok(runtime)
}

impl Owner {
    fn of(home: &Path) -> Option<Self> {
        let metadata = home.join("identity").metadata().or_else(|_| home.metadata()).ok()?;
        Some(Self { user: Uid::from_raw(metadata.uid()), group: Gid::from_raw(metadata.gid()) })
    }

    fn check_on_a_spare_thread(self, home: &Path) -> Result<()> {
        let reached = std::path::absolute(home)?;
        let check = move || self.take_over_thread().and_then(|()| reached.metadata().map(drop));
        let checked = std::thread::Builder::new().spawn(check)?.join();
        checked.unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map_err(|error| {
            let message = format!(
                "the home {} belongs to user {}, and root cannot open it as that user: {error}; \
                 run this as the home's owner",
                home.display(),
                self.user.as_raw()
            );
            Error::new(ErrorKind::Refused, message)
        })
    }

    /// Makes the calling thread the owner's for good, and with it every thread that it starts.
    #[cfg(target_os = "linux")]
    fn take_over_thread(self) -> io::Result<()> {
        use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};
        if geteuid() != self.user {
            set_thread_groups(&[])?;
            set_thread_res_gid(self.group, self.group, self.group)?;
            set_thread_res_uid(self.user, self.user, self.user)?;
        }
        Ok(())
    }

    #[cfg(not(target_os = "linux"))]
    fn take_over_thread(self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
