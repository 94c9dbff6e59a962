//! The mount points that this process sees.

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

/// Those strictly below `directory`. None if the system does not tell.
pub fn below(directory: &Path) -> Vec<PathBuf> {
    let (Ok(directory), Ok(table)) = (directory.canonicalize(), fs::read("/proc/self/mountinfo"))
    else {
        return Vec::new();
    };
    let lines = table.split(|&byte| byte == b'\n');
    let points = lines.filter_map(|line| line.split(|&byte| byte == b' ').nth(4)).map(unescape);
    points.filter(|point| *point != directory && point.starts_with(&directory)).collect()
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
