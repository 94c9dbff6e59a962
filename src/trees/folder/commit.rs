//! Records a directory as the next version of a folder.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::ffi::OsStr;
use std::io::{self, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use bytes::Bytes;
use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::diff;
use super::error::{FolderError, failed};
use super::local::{Local, LocalDir, Stamp, hash_file};
use super::position::Position;
use super::staging::STAGING;
use crate::text;
use crate::trees::directory::{self, Child, Edit, Edits, Entry, FileEntry, load_entry};
use crate::trees::versions::{BlockSource, Commit, FeedKind, Pages, Version};
use crate::trees::witness::{Pointer, deeper};

const IGNORE_FILE: &[u8] = b".feedmeshignore";
const MAX_IGNORE_FILE: u64 = 1 << 20;
const READ_ATTEMPTS: usize = 3;
/// A file that changed this shortly before the last commit began may have changed again within
/// the same tick of the file system's clock, so its times prove nothing.
const CLOCK_TICK_MS: i64 = 50;

/// The result of [`Folder::commit`](crate::Folder::commit).
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Committed {
    /// The version that the directory now equals.
    #[serde(flatten)]
    pub commit: Commit,
    /// The number of entries that were added, changed or removed. If 0, no version was made.
    pub changes: u64,
    /// The bytes of new content.
    pub bytes: u64,
    /// The sockets, pipes and devices that were left out, quoted for display.
    pub skipped: Vec<String>,
}

pub(crate) struct CommitOptions<'a> {
    /// Whether an empty directory may replace a folder that is not empty.
    pub force: bool,
    /// A directory that is never committed. It holds the secret keys.
    pub home: &'a Path,
}

struct Scan<'a> {
    pages: Pages<'a>,
    previous: Version,
    at: Position,
    home: Option<(u64, u64)>,
    ignores: Vec<Gitignore>,
    /// Built when the first changed file is met.
    stored: Option<Stored>,
    result: Committed,
}

/// The contents that the feed has already, and their sizes.
#[derive(Default)]
struct Stored {
    blocks: HashMap<[u8; 32], u64>,
    sizes: HashSet<u64>,
}

/// Appends a version, unless `directory` equals the newest.
pub(crate) fn commit(
    blocks: &mut dyn BlockSource,
    directory: &Path,
    options: &CommitOptions<'_>,
) -> Result<Committed, FolderError> {
    let began = SystemTime::now();
    let previous = Version::find(blocks, FeedKind::Folder, None)?;
    let root =
        LocalDir::open(directory).map_err(failed("open", directory.as_os_str().as_bytes()))?;
    let home = LocalDir::open(options.home).and_then(|home| home.identity()).ok();
    let result = Committed { commit: previous.commit(), changes: 0, bytes: 0, skipped: Vec::new() };
    let mut scan = Scan {
        pages: Pages::new(blocks),
        previous,
        at: Position::default(),
        home,
        ignores: Vec::new(),
        stored: None,
        result,
    };

    let old_root = scan.previous.root;
    let (edits, kept) = scan.directory(&root, Some(old_root))?;
    if edits.is_empty() {
        return Ok(scan.result);
    }
    if kept == 0 && !options.force {
        return Err(FolderError::Emptied);
    }
    let root = directory::apply(&mut scan.pages, Some(old_root), edits)?;
    scan.pages.flush()?;
    Ok(Committed {
        commit: scan.previous.push_next(scan.pages.blocks, root, began)?.commit(),
        ..scan.result
    })
}

impl Scan<'_> {
    /// The edits that turn `old` into `local`, and the number of entries that it then has.
    fn directory(
        &mut self,
        local: &LocalDir,
        old: Option<Pointer>,
    ) -> Result<(Edits, u64), FolderError> {
        let before = directory::diff(&mut self.pages, [old, None], true)?;
        let is_home = local.identity().ok() == self.home;
        let present =
            if is_home { Vec::new() } else { local.names().map_err(self.at.failed("list"))? };
        let outer_ignores = self.ignores.len();
        if present.iter().any(|name| name == IGNORE_FILE) {
            self.read_ignore_file(local)?;
        }
        let (mut edits, mut kept) = (Edits::new(), 0);
        for name in present
            .into_iter()
            .map(Bytes::from)
            .chain(before.keys().cloned())
            .collect::<BTreeSet<_>>()
        {
            let old = before.get(&name).and_then(|[old, _]| *old);
            let parent = self.at.enter(&name)?;
            let found = local
                .inspect(&name)
                .map_err(self.at.failed("inspect"))?
                .filter(|found| !is_home && !self.is_ignored(found));
            let edit = deeper(|| self.entry(local, &name, found, old))?;
            kept += u64::from(
                edit.as_ref().map_or(old.is_some(), |edit| !matches!(edit, Edit::Remove)),
            );
            edits.extend(edit.map(|edit| (name, edit)));
            self.at.leave(parent);
        }
        self.ignores.truncate(outer_ignores);
        Ok((edits, kept))
    }

    fn entry(
        &mut self,
        parent: &LocalDir,
        name: &[u8],
        found: Option<Local>,
        old: Option<Child>,
    ) -> Result<Option<Edit>, FolderError> {
        let before = old.map(|child| load_entry(&mut self.pages, child)).transpose()?;
        let now = match (found, &before) {
            (None, _) => None,
            (Some(Local::Special), _) => {
                self.result.skipped.push(text::Quoted(&self.at.path).to_string());
                None
            }
            (Some(Local::Symlink(target)), _) => Some(Entry::Symlink(target)),
            (Some(Local::File(stamp)), Some(Entry::File(file)))
                if stamp.fits(file) && self.was_settled(&stamp) =>
            {
                before.clone()
            }
            (Some(Local::File(_)), _) => self.file(parent, name, before.as_ref())?.map(Entry::File),
            (Some(Local::Directory), _) => {
                let local = parent.enter(name).map_err(self.at.failed("open"))?;
                let old = old.and_then(Child::directory);
                if local.identity().ok() == self.home {
                    return self.entry(parent, name, None, None);
                }
                let (edits, _) = self.directory(&local, old)?;
                self.result.changes += u64::from(old.is_none());
                return Ok((old.is_none() || !edits.is_empty()).then_some(Edit::Directory(edits)));
            }
        };
        self.result.changes += u64::from(now != before);
        Ok((now != before).then(|| now.map_or(Edit::Remove, Edit::from)))
    }

    /// Reads a file until it stays the same throughout. `None` if it has vanished.
    fn file(
        &mut self,
        parent: &LocalDir,
        name: &[u8],
        before: Option<&Entry>,
    ) -> Result<Option<FileEntry>, FolderError> {
        let path = self.at.path.clone();
        let unreadable = |error| failed("read", &path)(error);
        for _ in 0..READ_ATTEMPTS {
            let mut file = match parent.read(name) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                result => result.map_err(unreadable)?,
            };
            let Some(stamp) = Stamp::of(&file.metadata().map_err(unreadable)?) else { continue };
            let mut entry = FileEntry {
                size: stamp.size,
                executable: stamp.executable,
                modified: stamp.modified,
                ..FileEntry::default()
            };
            let old = before
                .and_then(|entry| if let Entry::File(old) = entry { Some(old) } else { None })
                .filter(|old| old.size == stamp.size);

            // Only a file of a size that the feed has seen is worth reading twice.
            let (mut known, mut length) = (None, 0);
            if old.is_some() || self.stored()?.sizes.contains(&stamp.size) {
                (entry.hash, length) = hash_file(&file, stamp.size, unreadable, |_| Ok(()))?;
                known = match old.filter(|old| old.hash == entry.hash) {
                    Some(old) => Some(old.first_block),
                    None => self.stored()?.blocks.get(&entry.hash).copied(),
                };
                file.rewind().map_err(unreadable)?;
            }
            entry.first_block =
                known.unwrap_or(if stamp.size == 0 { 0 } else { self.pages.blocks.length() });
            if known.is_none() {
                let blocks = &mut self.pages.blocks;
                (entry.hash, length) = hash_file(&file, stamp.size, unreadable, |block| {
                    Ok(blocks.push(block).map(drop)?)
                })?;
            }
            if length == stamp.size
                && Stamp::of(&file.metadata().map_err(unreadable)?) == Some(stamp)
            {
                if known.is_none() {
                    self.result.bytes += length;
                    self.stored()?.add(&entry);
                }
                return Ok(Some(entry));
            }
        }
        Err(FolderError::Unstable(path))
    }

    fn stored(&mut self) -> Result<&mut Stored, FolderError> {
        if self.stored.is_none() {
            let mut stored = Stored::default();
            diff(&mut self.pages, [None, Some(self.previous.root)], false, &mut |change| {
                if let Some(Entry::File(file)) = change.new {
                    stored.add(&file);
                }
                Ok(())
            })?;
            self.stored = Some(stored);
        }
        Ok(self.stored.get_or_insert_default())
    }

    fn was_settled(&self, stamp: &Stamp) -> bool {
        let (seconds, nanoseconds) = stamp.changed;
        // A file system that keeps no fractions may tick as rarely as every two seconds.
        let tick = if nanoseconds == 0 { 2000 } else { CLOCK_TICK_MS };
        seconds.saturating_mul(1000).saturating_add(i64::from(nanoseconds / 1_000_000) + tick)
            < self.previous.time_ms as i64
    }

    /// The innermost file with a rule for the current path decides.
    fn is_ignored(&self, found: &Local) -> bool {
        let path = Path::new("/").join(OsStr::from_bytes(&self.at.path));
        let rules = self
            .ignores
            .iter()
            .rev()
            .map(|ignore| ignore.matched(&path, *found == Local::Directory));
        self.at.path == STAGING
            || rules.into_iter().find(|rule| !rule.is_none()).is_some_and(|rule| rule.is_ignore())
    }

    fn read_ignore_file(&mut self, local: &LocalDir) -> Result<(), FolderError> {
        let mut builder =
            GitignoreBuilder::new(Path::new("/").join(OsStr::from_bytes(&self.at.path)));
        let (parent, mut bytes) = (self.at.enter(IGNORE_FILE)?, Vec::new());
        let read = local
            .read(IGNORE_FILE)
            .and_then(|file| file.take(MAX_IGNORE_FILE + 1).read_to_end(&mut bytes));
        let invalid = |reason: String| FolderError::IgnoreFile(self.at.path.clone(), reason);
        if read.map_err(self.at.failed("read"))? as u64 > MAX_IGNORE_FILE {
            return Err(invalid("it is over the limit of 1 MiB".into()));
        }
        let rules = text::decode(&bytes)
            .map_err(|line| invalid(format!("line {line} is not UTF-8 or UTF-16 text")))?;
        // A carriage return in brackets ends no line: `Icon[\r]` matches a file that macOS makes.
        let rules = rules.replace("[\n]", "[\r]");
        for (number, rule) in (1..).zip(rules.lines()) {
            builder
                .add_line(None, rule)
                .map_err(|error| invalid(format!("line {number}: {error}")))?;
        }
        let ignore = builder.build().map_err(|error| invalid(error.to_string()))?;
        self.ignores.push(ignore);
        self.at.leave(parent);
        Ok(())
    }
}

impl Stored {
    fn add(&mut self, file: &FileEntry) {
        self.blocks.insert(file.hash, file.first_block);
        self.sizes.insert(file.size);
    }
}
