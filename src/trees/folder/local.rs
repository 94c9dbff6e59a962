//! A handle to one of the user's directories.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{AtFlags, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use crate::trees::directory::{FILE_BLOCK_SIZE, FileEntry};

pub(super) struct LocalDir(File);

/// What stands under a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Local {
    File(Stamp),
    Symlink(Vec<u8>),
    Directory,
    /// A socket, a pipe or a device.
    Special,
}

/// What changes when a file does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stamp {
    pub size: u64,
    pub executable: bool,
    pub modified: (i64, u32),
    /// When the file or its metadata last changed. Programs cannot set this.
    pub changed: (i64, u32),
}

impl LocalDir {
    /// `path` is the user's own choice, so it may be a symlink.
    pub fn open(path: &Path) -> io::Result<Self> {
        Ok(Self(rustix::fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?.into()))
    }

    pub fn enter(&self, name: &[u8]) -> io::Result<Self> {
        self.open_at(name, OFlags::DIRECTORY, Mode::empty()).map(Self)
    }

    /// The same for two handles only if they are of the same directory.
    pub fn identity(&self) -> io::Result<(u64, u64)> {
        self.0.metadata().map(|metadata| (metadata.dev(), metadata.ino()))
    }

    /// In byte order.
    pub fn names(&self) -> io::Result<Vec<Vec<u8>>> {
        let names = Dir::read_from(self)?.map(|entry| Ok(entry?.file_name().to_bytes().to_vec()));
        let mut names = names.collect::<io::Result<Vec<_>>>()?;
        names.retain(|name| !matches!(&name[..], b"." | b".."));
        names.sort_unstable();
        Ok(names)
    }

    // The types of the fields differ between systems.
    #[allow(clippy::unnecessary_cast)]
    pub fn inspect(&self, name: &[u8]) -> io::Result<Option<Local>> {
        let stat = match rustix::fs::statat(self, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(None),
            result => result?,
        };
        Ok(Some(match FileType::from_raw_mode(stat.st_mode) {
            FileType::RegularFile => Local::File(Stamp {
                size: stat.st_size as u64,
                executable: stat.st_mode & 0o100 != 0,
                modified: (stat.st_mtime as i64, stat.st_mtime_nsec as u32),
                changed: (stat.st_ctime as i64, stat.st_ctime_nsec as u32),
            }),
            FileType::Symlink => {
                Local::Symlink(rustix::fs::readlinkat(self, name, Vec::new())?.into_bytes())
            }
            FileType::Directory => Local::Directory,
            _ => Local::Special,
        }))
    }

    /// Does not wait, should the name have become a pipe.
    pub fn read(&self, name: &[u8]) -> io::Result<File> {
        self.open_at(name, OFlags::RDONLY | OFlags::NONBLOCK, Mode::empty())
    }

    pub fn create(&self, name: &[u8], executable: bool) -> io::Result<File> {
        let mode = Mode::from_raw_mode(if executable { 0o777 } else { 0o666 });
        self.open_at(name, OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL, mode)
    }

    /// Enters the directory `name`, and makes it first if it is missing.
    pub fn make(&self, name: &[u8]) -> io::Result<Self> {
        match rustix::fs::mkdirat(self, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => self.enter(name),
            Err(error) => Err(error.into()),
        }
    }

    /// A directory is removed only if it is empty.
    pub fn remove(&self, name: &[u8], is_directory: bool) -> io::Result<()> {
        Ok(rustix::fs::unlinkat(
            self,
            name,
            if is_directory { AtFlags::REMOVEDIR } else { AtFlags::empty() },
        )?)
    }

    fn open_at(&self, name: &[u8], flags: OFlags, mode: Mode) -> io::Result<File> {
        Ok(rustix::fs::openat(self, name, flags | OFlags::NOFOLLOW | OFlags::CLOEXEC, mode)?.into())
    }
}

impl AsFd for LocalDir {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Stamp {
    /// `None` if it is not a regular file.
    pub fn of(metadata: &Metadata) -> Option<Self> {
        metadata.is_file().then(|| Self {
            size: metadata.len(),
            executable: metadata.mode() & 0o100 != 0,
            modified: (metadata.mtime(), metadata.mtime_nsec() as u32),
            changed: (metadata.ctime(), metadata.ctime_nsec() as u32),
        })
    }

    pub fn fits(&self, file: &FileEntry) -> bool {
        (self.size, self.executable, self.modified) == (file.size, file.executable, file.modified)
    }
}

/// Reads up to `size` bytes in the feed's blocks. Returns their hash, and how many there were.
pub(super) fn hash_file<E>(
    file: impl Read,
    size: u64,
    failed: impl Fn(io::Error) -> E,
    mut visit: impl FnMut(&[u8]) -> Result<(), E>,
) -> Result<([u8; 32], u64), E> {
    let (mut rest, mut hash) = (file.take(size), Sha256::new());
    let mut block = Vec::with_capacity(size.min(FILE_BLOCK_SIZE) as usize);
    while (&mut rest).take(FILE_BLOCK_SIZE).read_to_end(&mut block).map_err(&failed)? > 0 {
        hash.update(&block);
        visit(&block)?;
        block.clear();
    }
    Ok((hash.finalize().into(), size - rest.limit()))
}
