//! Makes a directory match a version of a folder.
//!
//! A local file is replaced or removed only if it is one that an earlier checkout wrote, as the
//! trees of those checkouts show. Anything else is kept, and named if it is in the way.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bytes::Bytes;

use super::error::{FolderError, failed};
use super::local::{Local, LocalDir, hash_file};
use super::position::Position;
use super::staging::{self, Pending, STAGING, set_modified};
use crate::text::Quoted;
use crate::trees::directory::{self, Child, Entry, load_entry};
use crate::trees::versions::{BlockSource, Pages};
use crate::trees::witness::{Pointer, deeper};

/// The result of [`Folder::checkout`](crate::Folder::checkout).
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct CheckedOut {
    /// The version that the directory now matches, except at the conflicts.
    pub version: u64,
    /// The number of files and symlinks that were written.
    pub written: u64,
    /// The number of entries that were removed.
    pub removed: u64,
    /// What was kept although the version has something else there.
    pub conflicts: Vec<Conflict>,
}

/// A path that a checkout left as it was.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Conflict {
    /// The path within the directory, quoted for display.
    pub path: String,
    /// Why it was left.
    pub reason: String,
}

struct Checkout<'a> {
    pages: Pages<'a>,
    at: Position,
    /// Whether entries that are the same in all trees are looked at too.
    compare: Compare,
    look_alikes: &'a mut LookAlikes,
    pending: Vec<Pending>,
    result: CheckedOut,
}

/// The quoted paths of local files that have the size and time of the folder's, and other content.
/// A later checkout would take them for its own without reading them.
pub(crate) type LookAlikes = BTreeSet<String>;

/// What earlier checkouts had under a name, and what this one has.
#[derive(Default)]
struct Slot {
    old: Vec<Child>,
    new: Option<Child>,
}

/// Which paths a checkout compares with what is on the disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compare {
    Everything,
    /// Only those that differ from the trees that were written before.
    Changes,
}

/// `earlier` are the trees that may have been written to `directory`, wholly or in part.
pub(crate) fn checkout(
    blocks: &mut dyn BlockSource,
    directory: &Path,
    earlier: &[Pointer],
    tree: Pointer,
    compare: Compare,
    look_alikes: &mut LookAlikes,
) -> Result<CheckedOut, FolderError> {
    let root =
        LocalDir::open(directory).map_err(failed("open", directory.as_os_str().as_bytes()))?;
    let mut checkout = Checkout {
        pages: Pages::new(blocks),
        at: Position::default(),
        compare,
        look_alikes,
        pending: Vec::new(),
        result: CheckedOut::default(),
    };
    checkout.pages.reads_ahead = earlier.is_empty();
    staging::clear(&root).map_err(failed("remove", STAGING))?;
    checkout.directory(&root, earlier, Some(tree))?;
    let Checkout { pages, pending, mut result, .. } = checkout;
    let refused = staging::write_all(pages.blocks, &root, &pending);
    staging::clear(&root).map_err(failed("remove", STAGING))?;
    let refused = refused?;
    result.written = (pending.len() - refused.len()) as u64;
    let reason = "something else appeared there, or this file system takes it for another name";
    result.conflicts.extend(refused.into_iter().map(|file| Conflict::new(&file.path, reason)));
    Ok(result)
}

impl Conflict {
    fn new(path: &[u8], reason: &str) -> Self {
        Self { path: Quoted(path).to_string(), reason: reason.into() }
    }
}

impl Checkout<'_> {
    /// Removes and makes what it can at once, and notes the files to write.
    fn directory(
        &mut self,
        local: &LocalDir,
        old: &[Pointer],
        new: Option<Pointer>,
    ) -> Result<(), FolderError> {
        let mut slots = BTreeMap::<Bytes, Slot>::new();
        for old in old.iter().copied().map(Some).chain(old.is_empty().then_some(None)) {
            for (name, [old, new]) in
                directory::diff(&mut self.pages, [old, new], self.compare == Compare::Everything)?
            {
                let slot = slots.entry(name).or_default();
                slot.old.extend(old);
                slot.new = new;
            }
        }
        // Removals go first: where case is ignored, a new name may be an old one respelled.
        let (gone, staying): (Vec<_>, Vec<_>) =
            slots.into_iter().partition(|(_, slot)| slot.new.is_none());
        let mut entered = HashSet::new();
        for (name, slot) in gone.into_iter().chain(staying) {
            let parent = self.at.enter(&name)?;
            deeper(|| self.entry(local, &name, &slot, &mut entered))?;
            self.at.leave(parent);
        }
        Ok(())
    }

    fn entry(
        &mut self,
        parent: &LocalDir,
        name: &[u8],
        slot: &Slot,
        entered: &mut HashSet<(u64, u64)>,
    ) -> Result<(), FolderError> {
        if self.at.path == STAGING {
            return self.conflict("checkout needs this name for its own use");
        }
        let new = slot.new.map(|child| load_entry(&mut self.pages, child)).transpose()?;
        let mut found = parent.inspect(name).map_err(self.at.failed("inspect"))?;
        let was_look_alike =
            !self.look_alikes.is_empty() && self.look_alikes.remove(&self.quoted_path());
        let old_directories: Vec<_> =
            slot.old.iter().filter_map(|child| child.directory()).collect();
        match (&found, &new) {
            (None, _) | (Some(Local::Directory), Some(Entry::Directory)) => {}
            (Some(Local::Directory), _) if old_directories.is_empty() => {
                return self.conflict("a directory that checkout did not make is in the way");
            }
            (Some(Local::Directory), _) => {
                self.directory(
                    &parent.enter(name).map_err(self.at.failed("open"))?,
                    &old_directories,
                    None,
                )?;
                match parent.remove(name, true) {
                    Err(error) if error.kind() != io::ErrorKind::DirectoryNotEmpty => {
                        return Err(self.at.failed("remove")(error));
                    }
                    Err(_) if new.is_some() => {
                        return self.conflict(
                            "the directory in the way holds files that checkout did not write",
                        );
                    }
                    Err(_) => return Ok(()),
                    Ok(()) => (found, self.result.removed) = (None, self.result.removed + 1),
                }
            }
            (Some(Local::File(stamp)), Some(Entry::File(file)))
                if stamp.fits(file)
                    && slot.old.iter().all(|old| slot.new == Some(*old))
                    && !slot.old.is_empty()
                    && !was_look_alike =>
            {
                return Ok(());
            }
            (Some(local), _) => {
                let mut hash = None;
                if self.holds(parent, name, local, new.as_ref(), &mut hash)? {
                    return self.touch(parent, name, local, new.as_ref());
                }
                let mut is_ours = false;
                for child in &slot.old {
                    let old = load_entry(&mut self.pages, *child)?;
                    is_ours = is_ours || self.holds(parent, name, local, Some(&old), &mut hash)?;
                }
                if !is_ours {
                    if let (Local::File(stamp), Some(Entry::File(file))) = (local, &new)
                        && stamp.fits(file)
                    {
                        self.look_alikes.insert(self.quoted_path());
                    }
                    let reason = if slot.old.is_empty() {
                        "checkout did not write what is there"
                    } else {
                        "it was changed here"
                    };
                    return self.conflict(reason);
                }
                if matches!(new, None | Some(Entry::Directory)) {
                    parent.remove(name, false).map_err(self.at.failed("remove"))?;
                    self.result.removed += 1;
                }
            }
        }
        match new {
            None => {}
            Some(Entry::Directory) => {
                let local = parent.make(name).map_err(self.at.failed("create"))?;
                if !entered.insert(local.identity().map_err(self.at.failed("inspect"))?) {
                    return self.conflict(
                        "this file system takes it for another name in the same directory",
                    );
                }
                let old = if found == Some(Local::Directory) { &old_directories[..] } else { &[] };
                self.directory(&local, old, slot.new.map(|child| child.pointer))?;
            }
            Some(entry) => {
                self.pending.push(Pending { path: self.at.path.clone(), entry, replaces: found })
            }
        }
        Ok(())
    }

    /// Whether `local` has the content of `entry`. `hash` keeps a file from being read twice.
    fn holds(
        &self,
        parent: &LocalDir,
        name: &[u8],
        local: &Local,
        entry: Option<&Entry>,
        hash: &mut Option<[u8; 32]>,
    ) -> Result<bool, FolderError> {
        match (local, entry) {
            (Local::Symlink(ours), Some(Entry::Symlink(theirs))) => Ok(ours == theirs),
            (Local::File(stamp), Some(Entry::File(file))) if stamp.size == file.size => {
                let failed = |error| self.at.failed("read")(error);
                if hash.is_none() {
                    let file = parent.read(name).map_err(failed)?;
                    *hash = Some(hash_file(file, stamp.size, failed, |_| Ok(()))?.0);
                }
                Ok(*hash == Some(file.hash))
            }
            _ => Ok(false),
        }
    }

    /// Gives a file with the right content the right time and executable bit.
    fn touch(
        &self,
        parent: &LocalDir,
        name: &[u8],
        local: &Local,
        entry: Option<&Entry>,
    ) -> Result<(), FolderError> {
        let (Local::File(stamp), Some(Entry::File(file))) = (local, entry) else { return Ok(()) };
        let touch = || {
            let handle = parent.read(name)?;
            if stamp.executable != file.executable {
                let mode = rustix::fs::fstat(&handle)?.st_mode;
                let mode = if file.executable { mode | (mode & 0o444) >> 2 } else { mode & !0o111 };
                rustix::fs::fchmod(&handle, rustix::fs::Mode::from_raw_mode(mode))?;
            }
            set_modified(&handle, file.modified)
        };
        if stamp.fits(file) { Ok(()) } else { touch().map_err(self.at.failed("update")) }
    }

    fn quoted_path(&self) -> String {
        Quoted(&self.at.path).to_string()
    }

    fn conflict(&mut self, reason: &str) -> Result<(), FolderError> {
        self.result.conflicts.push(Conflict::new(&self.at.path, reason));
        Ok(())
    }
}
