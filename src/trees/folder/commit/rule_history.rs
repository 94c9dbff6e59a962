//! Remembers what each ignore file has said lately.
//!
//! A file that is being rewritten is empty or missing for a moment, and what is published in that
//! moment is published for good. So earlier rules stay in force until the new ones have held still.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::io::Errno;

use super::ignore::{IGNORE_FILE, RuleFile, Rules};
use crate::trees::folder::error::{FolderError, failed};
use crate::trees::folder::local::{FileId, LocalDir, Stamp};
use crate::trees::folder::scope;

const MAX_IGNORE_FILE: u64 = 1 << 20;
const MAX_TEXTS: usize = 16;
/// A file that is open for writing counts as unfinished for this long after its last change.
pub(super) const LONGEST_WRITE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(super) struct RuleHistory {
    directories: BTreeMap<Vec<u8>, History>,
    /// Counts the times that a text has come or gone.
    pub changes: u64,
}

#[derive(Default)]
struct History {
    /// The last is the current one. A missing file has an empty text.
    files: Vec<Arc<RuleFile>>,
    last_change: Option<LastChange>,
    was_visited: bool,
}

struct LastChange {
    stamp: Option<Stamp>,
    noticed: Instant,
    /// How old it was by then.
    age: Duration,
}

impl RuleHistory {
    /// The rules for the entries of `local`, which is at `path`. Earlier texts are forgotten once
    /// the current one is `patience` old.
    pub fn rules_in(
        &mut self,
        local: &LocalDir,
        path: &[u8],
        outer: &Rules,
        patience: Duration,
    ) -> Result<Rules, FolderError> {
        let file_path = scope::join(path, IGNORE_FILE);
        let invalid = |reason| FolderError::IgnoreFile(file_path.clone(), reason);
        let (text, stamp) = read(local).map_err(failed("read", &file_path))?;
        if text.len() as u64 > MAX_IGNORE_FILE {
            return Err(invalid("it is over the limit of 1 MiB".into()));
        }
        if text.is_empty() && !self.directories.contains_key(path) {
            return Ok(outer.clone());
        }
        let history = self.directories.entry(path.into()).or_default();
        history.was_visited = true;
        if history.files.last().is_none_or(|file| file.text != text) {
            let file = RuleFile::parse(text).map_err(invalid)?;
            history.add(file);
            self.changes += 1;
        }
        let age = || stamp.or_else(|| local.stamp().ok()).map(|stamp| stamp.age());
        let last =
            history.last_change.take().filter(|last| last.stamp == stamp).unwrap_or_else(|| {
                LastChange { stamp, noticed: Instant::now(), age: age().unwrap_or_default() }
            });
        let age = last.age + last.noticed.elapsed();
        let is_open =
            || age < LONGEST_WRITE && stamp.is_some_and(|stamp| is_open_for_writing(stamp.id));
        if history.files.len() > 1 && age >= patience && !is_open() {
            history.files.drain(..history.files.len() - 1);
            self.changes += 1;
        }
        history.last_change = Some(last);
        Ok(outer.with(path, history.files.clone()))
    }

    /// Forgets the directories that have not been asked about since the last call.
    pub fn forget_unvisited(&mut self) {
        self.directories.retain(|_, history| {
            let has_rules = history.files.iter().any(|file| !file.text.is_empty());
            std::mem::take(&mut history.was_visited) && has_rules
        });
    }

    /// Each directory with each of its texts, the oldest first.
    pub fn texts(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.directories.iter().flat_map(|(path, history)| {
            history.files.iter().map(|file| (&path[..], &file.text[..]))
        })
    }

    /// Takes back one of [`Self::texts`].
    pub fn restore(&mut self, path: &[u8], text: &[u8]) {
        if let Ok(file) = RuleFile::parse(text.into()) {
            self.directories.entry(path.into()).or_default().add(file);
        }
    }
}

impl History {
    fn add(&mut self, file: RuleFile) {
        self.files.retain(|other| other.text != file.text);
        if self.files.len() == MAX_TEXTS {
            // The first is the one that has held still.
            self.files.remove(1);
        }
        self.files.push(file.into());
    }
}

fn read(local: &LocalDir) -> io::Result<(Vec<u8>, Option<Stamp>)> {
    let file = match local.read(IGNORE_FILE) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok((Vec::new(), None)),
        Err(error) if Errno::from_io_error(&error) == Some(Errno::LOOP) => {
            return Err(io::Error::other("it must be a file, and not a symlink"));
        }
        result => result?,
    };
    let mut text = Vec::new();
    (&file).take(MAX_IGNORE_FILE + 1).read_to_end(&mut text)?;
    Ok((text, Stamp::of(&file)?))
}

/// Whether one of the processes that we may look into has this ignore file open for writing.
fn is_open_for_writing(file: FileId) -> bool {
    let entries = |directory: &Path| {
        fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let is_writer = |link: &Path| {
        link.read_link().is_ok_and(|target| target.as_os_str().as_bytes().ends_with(IGNORE_FILE))
            && link.symlink_metadata().is_ok_and(|link| link.mode() & 0o200 != 0)
            && FileId::at(link) == Some(file)
    };
    entries(Path::new("/proc"))
        .flat_map(|process| entries(&process.join("fd")))
        .any(|link| is_writer(&link))
}
