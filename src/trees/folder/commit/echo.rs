//! Recognises a watch's own output in the directory that it watches.
//!
//! Each version is reported, and a version for each report would never end. So such a change is
//! no reason for a version. It comes along when a scan of everything finds another.

use std::io;
use std::os::unix::fs::FileExt;

use crate::trees::folder::local::{Descent, Stamp};

/// More than a few reports are something else.
const MAX_ECHO: u64 = 4096;

/// Whether the file at `path` is this process's output, or has gained nothing but reports of
/// versions up to `newest` since it had `old_size`. That covers output that goes through another process.
pub(super) fn is_echo(
    descent: &mut Descent<'_>,
    path: &[u8],
    stamp: &Stamp,
    old_size: u64,
    newest: u64,
) -> bool {
    let own = [Stamp::of(io::stdout()), Stamp::of(io::stderr())];
    if own.into_iter().flatten().flatten().any(|output| output.id == stamp.id) {
        return true;
    }
    let gained = stamp.size.saturating_sub(old_size);
    if !(1..=MAX_ECHO).contains(&gained) {
        return false;
    }
    let mut tail = vec![0; gained as usize];
    let file = descent.parent(path).and_then(|(parent, name)| parent.read(name));
    file.and_then(|file| file.read_exact_at(&mut tail, old_size)).is_ok()
        && String::from_utf8_lossy(&tail).lines().all(|line| is_report(line, newest))
}

/// In the text or the JSON of the command, or of the daemon's log.
fn is_report(line: &str, newest: u64) -> bool {
    let forms = [
        ("version ", ": ", " of new content"),
        ("version ", ": ", "no changes"),
        ("\"version\":", ",", "\"changes\":"),
        ("version=", " ", "folder committed"),
    ];
    forms.into_iter().any(|(before, after, words)| {
        let number = line.split_once(before).and_then(|(_, rest)| rest.split_once(after));
        line.contains(words)
            && number
                .is_some_and(|(number, _)| number.parse().is_ok_and(|number: u64| number <= newest))
    })
}
