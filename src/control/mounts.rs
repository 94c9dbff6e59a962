//! The mount points that this process sees.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub struct Mount {
    pub point: PathBuf,
    /// What is mounted there, as a path within its own file system.
    source: PathBuf,
}

/// The mounts strictly below `directory`. There are none if the system does not tell.
pub fn below(directory: &Path) -> Vec<Mount> {
    let (Ok(directory), Ok(table)) = (directory.canonicalize(), fs::read("/proc/self/mountinfo"))
    else {
        return Vec::new();
    };
    let mounts = table.split(|&byte| byte == b'\n').filter_map(Mount::parse);
    mounts.filter(|mount| mount.point != directory && mount.point.starts_with(&directory)).collect()
}

impl Mount {
    /// False for a directory that is mounted onto itself, as by systemd's `ReadWritePaths=`.
    pub fn hides_files(&self) -> bool {
        let device = |path: &Path| path.metadata().ok().map(|metadata| metadata.dev());
        let source = self.source.strip_prefix("/").unwrap_or(&self.source);
        device(&self.point) != self.point.parent().and_then(device)
            || source.as_os_str().is_empty()
            || !self.point.ends_with(source)
    }

    fn parse(line: &[u8]) -> Option<Self> {
        let mut fields = line.split(|&byte| byte == b' ').skip(3).map(unescape);
        Some(Self { source: fields.next()?, point: fields.next()? })
    }
}

/// The kernel writes a space, a tab, a line end and a backslash as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut path = pieces.next().unwrap_or_default().to_vec();
    for (digits, rest) in pieces.filter_map(|piece| piece.split_at_checked(3)) {
        path.extend(
            str::from_utf8(digits).ok().and_then(|digits| u8::from_str_radix(digits, 8).ok()),
        );
        path.extend(rest);
    }
    OsString::from_vec(path).into()
}
