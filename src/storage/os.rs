//! The file trait on the operating system's files.

use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use rustix::io::Errno;

use super::{Mode, Name, RawFile, RawFolder};

pub(crate) struct OsFolder {
    path: PathBuf,
    /// Put before each file's name, as in Dat's `metadata.tree`.
    prefix: String,
}

impl OsFolder {
    pub fn new(path: impl Into<PathBuf>, prefix: &str) -> Self {
        Self { path: path.into(), prefix: prefix.to_owned() }
    }
}

/// Makes the entries of a folder durable.
pub(crate) fn sync_folder(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

impl RawFolder for OsFolder {
    fn open(&self, name: Name, mode: Mode) -> io::Result<Box<dyn RawFile>> {
        let file = fs::File::options()
            .read(true)
            .write(mode != Mode::Read)
            .create(mode == Mode::Create)
            .mode(if name == Name::SecretKey { 0o600 } else { 0o666 })
            .open(self.path.join(format!("{}{}", self.prefix, name.as_str())))?;
        Ok(Box::new(file))
    }

    fn flush(&self) -> io::Result<()> {
        sync_folder(&self.path)
    }
}

impl RawFile for fs::File {
    fn read(&self, offset: u64, length: usize, buffer: &mut Vec<u8>) -> io::Result<()> {
        let (start, end) = (buffer.len(), buffer.len() + length);
        buffer.reserve_exact(length);
        while buffer.len() < end {
            let at = offset + (buffer.len() - start) as u64;
            match rustix::io::pread(self, rustix::buffer::spare_capacity(buffer), at) {
                Ok(0) => break,
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
        }
        buffer.truncate(end);
        Ok(())
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        fs::File::set_len(self, length)
    }

    fn flush(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn allocated(&self) -> io::Result<u64> {
        Ok(self.metadata()?.blocks() * 512)
    }

    fn modified(&self) -> io::Result<SystemTime> {
        self.metadata()?.modified()
    }

    #[cfg(target_os = "linux")]
    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        use rustix::fs::FallocateFlags as Flags;
        let flags = Flags::PUNCH_HOLE | Flags::KEEP_SIZE;
        Ok(rustix::fs::fallocate(self, flags, range.start, range.end - range.start)?)
    }

    #[cfg(not(target_os = "linux"))]
    fn punch(&self, _range: Range<u64>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    #[cfg(target_os = "linux")]
    fn skip_holes(&self, offset: u64) -> u64 {
        match rustix::fs::seek(self, rustix::fs::SeekFrom::Data(offset)) {
            Ok(found) => found,
            Err(Errno::NXIO) => u64::MAX,
            Err(_) => offset,
        }
    }

    #[cfg(target_os = "linux")]
    fn release(&self, range: Range<u64>) {
        let length = std::num::NonZero::new(range.end - range.start);
        _ = rustix::fs::fadvise(self, range.start, length, rustix::fs::Advice::DontNeed);
    }
}
