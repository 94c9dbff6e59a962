//! Carries out a plan, in an order that keeps the directory usable wherever it is cut off.
//!
//! Nothing is replaced before all content is fetched. New files come before those that may refer
//! to them, and removals come last. The ledger learns of each change before it is made, and forgets
//! what was there before only once the change is durable.

use std::collections::{BTreeSet, HashSet};
use std::io;

use rustix::fs::RenameFlags;
use rustix::io::Errno;

use super::ledger::{Claim, Ledger, Seen};
use super::modes::SETGID;
use super::plan::{Conflicts, DirectoryStep, Plan, Removal, Touch, Write};
use super::staging::{self, Staging, set_mode, set_modified};
use crate::feed::Meter;
use crate::runs::Runs;
use crate::trees::directory::Item;
use crate::trees::folder::conflict::Conflict;
use crate::trees::folder::content::Layout;
use crate::trees::folder::error::{FolderError, failed};
use crate::trees::folder::local::{Descent, Local, LocalDir, Stamp, is_displaced, permissions};
use crate::trees::folder::scope;
use crate::trees::versions::BlockSource;

/// Files are flushed and given their names in batches of up to this many files, or bytes.
const BATCH_FILES: usize = 32 << 10;
const BATCH_BYTES: u64 = 256 << 20;
/// With more files or directories than this, the whole file system is flushed once, and not each.
const FEW: usize = 16;
const DISK_BLOCK: u64 = 4096;
const DISPLACED: &str =
    "something else appeared there, or this file system takes it for another name";

pub(super) struct Applied {
    pub written: u64,
    pub removed: u64,
    pub conflicts: Conflicts,
}

struct Apply<'a> {
    blocks: &'a mut dyn BlockSource,
    root: &'a LocalDir,
    ledger: &'a mut Ledger,
    meter: &'a Meter,
    plan: &'a Plan,
    descent: Descent<'a>,
    /// The blocks to wait for before the first change, until that is made.
    needed: Option<Runs>,
    done: Applied,
    /// The directories that have to be flushed, or `None` if the whole file system has.
    unflushed: Option<BTreeSet<&'a [u8]>>,
    /// What each path is sure to hold after that.
    outcomes: Vec<(&'a [u8], Option<Claim>)>,
}

pub(super) fn apply(
    blocks: &mut dyn BlockSource,
    root: &LocalDir,
    ledger: &mut Ledger,
    meter: &Meter,
    mut plan: Plan,
) -> Result<Applied, FolderError> {
    if plan.needs_flush {
        root.flush_file_system().map_err(failed("flush", b""))?;
    }
    plan.writes.sort_by_key(|write| write.replaces.is_some());
    let done = Applied { written: 0, removed: 0, conflicts: std::mem::take(&mut plan.conflicts) };
    let mut apply = Apply {
        blocks,
        root,
        ledger,
        meter,
        plan: &plan,
        descent: Descent::new(root),
        needed: None,
        done,
        // The staging directory comes and goes in the root.
        unflushed: Some((!plan.writes.is_empty()).then_some(&b""[..]).into_iter().collect()),
        outcomes: Vec::new(),
    };
    let result = apply.run();
    apply.close_directories();
    result.and(staging::clear(root)).and_then(|()| apply.settle()).map(|()| apply.done)
}

impl<'a> Apply<'a> {
    fn run(&mut self) -> Result<(), FolderError> {
        let plan = self.plan;
        self.start_fetching()?;
        let without_room = self.write_all(&plan.writes.iter().collect::<Vec<_>>())?;
        self.prepare()?;
        plan.touches.iter().for_each(|touch| self.touch(touch));
        plan.removals.iter().for_each(|removal| self.remove(removal));
        let again: Vec<_> = without_room.into_iter().map(|(write, _)| write).collect();
        for (write, error) in self.write_all(&again)? {
            self.fail(&write.path, &error);
        }
        Ok(())
    }

    fn start_fetching(&mut self) -> Result<(), FolderError> {
        let (plan, mut needed) = (self.plan, Runs::default());
        for write in &plan.writes {
            if let Item::File(file) = &write.item {
                Layout::load(self.blocks, &file.list)?.blocks().for_each(|run| needed.insert(run));
            }
        }
        self.meter.expect(plan.writes.iter().map(size_of).fold(0, u64::saturating_add));
        self.blocks.prefetch(needed.clone());
        let only_adds =
            plan.in_the_way.is_empty() && plan.writes.iter().all(|write| write.replaces.is_none());
        self.needed = Some(if only_adds { Runs::default() } else { needed });
        Ok(())
    }

    /// Returns those that do not fit on the disk for now.
    fn write_all(
        &mut self,
        writes: &[&'a Write],
    ) -> Result<Vec<(&'a Write, FolderError)>, FolderError> {
        if writes.is_empty() {
            return Ok(Vec::new());
        }
        let staging = Staging::create(self.root, self.meter, writes.len() <= FEW)?;
        let (mut batch, mut bytes, mut without_room) = (Vec::new(), 0u64, Vec::new());
        let (mut next, mut is_known_to_fit) = (0, false);
        while let Some(&write) = writes.get(next) {
            match staging.stage(self.blocks, batch.len().to_string().as_bytes(), write) {
                Ok(()) => {
                    batch.push(write);
                    bytes = bytes.saturating_add(size_of(write));
                }
                Err(error) if error.is_out_of_space() => {
                    if !is_known_to_fit && !self.would_fit(&batch, &writes[next..])? {
                        return Err(error);
                    }
                    is_known_to_fit = true;
                    if !batch.is_empty() {
                        // What those replace makes room for another attempt.
                        self.install_all(&staging, &mut batch)?;
                        continue;
                    }
                    without_room.push((write, error));
                }
                Err(error) if error.is_local() => self.fail(&write.path, &error),
                Err(error) => return Err(error),
            }
            next += 1;
            if batch.len() >= BATCH_FILES || bytes >= BATCH_BYTES || next == writes.len() {
                self.install_all(&staging, &mut batch)?;
                bytes = 0;
            }
        }
        Ok(without_room)
    }

    /// Whether the disk has room for the whole version. If not, the old one is better left whole.
    fn would_fit(&mut self, staged: &[&Write], unstaged: &[&Write]) -> Result<bool, FolderError> {
        let disk = rustix::fs::fstatvfs(self.root).map_err(failed("inspect", b""))?;
        let free = if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        let replaced = staged.iter().chain(unstaged).filter_map(|write| write.replaces.as_deref());
        let removed =
            self.plan.removals.iter().chain(&self.plan.in_the_way).map(|removal| &removal.found);
        let freed = replaced.chain(removed).map(|found| match found {
            Local::File(stamp) if !stamp.has_other_names => {
                u128::from(stamp.size.next_multiple_of(DISK_BLOCK))
            }
            _ => 0,
        });
        let (room, mut needed) =
            (u128::from(free) * u128::from(disk.f_frsize) + freed.sum::<u128>(), 0);
        for write in unstaged {
            if let Item::File(file) = &write.item {
                let data = u128::from(Layout::load(self.blocks, &file.list)?.data_length());
                needed += data.next_multiple_of(DISK_BLOCK.into());
            }
        }
        Ok(needed <= room)
    }

    fn install_all(
        &mut self,
        staging: &Staging<'_>,
        batch: &mut Vec<&'a Write>,
    ) -> Result<(), FolderError> {
        staging.flush()?;
        batch.iter().for_each(|write| self.ledger.claim(&write.path, write.claim));
        self.prepare()?;
        for (number, write) in batch.drain(..).enumerate() {
            let name = number.to_string();
            let installed = if self.done.conflicts.paths.covers(&write.path) {
                Ok(false)
            } else {
                self.install(&staging.directory, name.as_bytes(), write)
            };
            if self.conclude(&write.path, "write", installed) {
                self.done.written += 1;
                self.changed(&write.path, Some(write.claim));
            } else {
                _ = staging.directory.remove(name.as_bytes(), false);
                self.withdraw(&write.path, write.claim);
            }
        }
        Ok(())
    }

    /// Saves the ledger's claims. The first time, it also makes the way for the files.
    fn prepare(&mut self) -> Result<(), FolderError> {
        let Some(needed) = self.needed.take() else { return self.ledger.save() };
        let plan = self.plan;
        self.blocks.fetch(&needed)?;
        let directories =
            plan.directories.iter().filter_map(|step| Some((&step.path, step.claim?)));
        let touches = plan.touches.iter().map(|touch| (&touch.path, touch.claim));
        directories.chain(touches).for_each(|(path, claim)| self.ledger.claim(path, claim));
        if plan.size() > 0 {
            self.ledger.save()?;
        }
        let (missing, present): (Vec<_>, Vec<_>) =
            plan.directories.iter().partition(|step| step.is_missing);
        present.into_iter().for_each(|step| self.open_directory(step));
        plan.in_the_way.iter().for_each(|removal| self.remove(removal));
        missing.into_iter().for_each(|step| self.open_directory(step));
        Ok(())
    }

    fn open_directory(&mut self, step: &'a DirectoryStep) {
        if self.done.conflicts.paths.covers(&step.path) && step.is_missing {
            return self.ledger.forget(&step.path);
        }
        let mut open = || {
            if step.is_missing {
                let (parent, name) = self.descent.parent(&step.path)?;
                let mode = step.modes.map_or(0o777, |[during, _]| during);
                match rustix::fs::mkdirat(parent, name, permissions(mode)) {
                    Err(Errno::EXIST) => return Ok(false),
                    made => made?,
                }
            }
            step.modes.map_or(Ok(()), |[during, _]| {
                set_directory_mode(&mut self.descent, &step.path, during)
            })?;
            Ok(true)
        };
        let opened = open();
        if self.conclude(&step.path, "create", opened) {
            step.claim.into_iter().for_each(|claim| self.changed(&step.path, Some(claim)));
            self.unflushed.take_if(|_| !step.is_missing);
        } else if let Some(claim) = step.claim.filter(|_| step.is_missing) {
            self.withdraw(&step.path, claim);
        }
    }

    /// Takes back the right to write that directories have had only for the checkout.
    fn close_directories(&mut self) {
        for step in self.plan.directories.iter().rev().filter(|_| self.needed.is_none()) {
            if let Some([during, last]) = step.modes
                && during != last
            {
                // The next checkout sets it, should this fail.
                _ = set_directory_mode(&mut self.descent, &step.path, last);
            }
        }
    }

    /// Moves a staged file to its path, unless that place has changed since it was inspected.
    fn install(&mut self, staging: &LocalDir, staged: &[u8], write: &Write) -> io::Result<bool> {
        let (parent, name) = self.descent.parent(&write.path)?;
        let exclusive =
            || rustix::fs::renameat_with(staging, staged, parent, name, RenameFlags::NOREPLACE);
        match write.replaces.is_none().then(exclusive) {
            Some(Err(Errno::EXIST)) => return Ok(false),
            // The second is a file system without that flag.
            None | Some(Err(Errno::INVAL)) => {
                if parent.inspect(name)?.as_ref() != write.replaces.as_deref() {
                    return Ok(false);
                }
                rustix::fs::renameat(staging, staged, parent, name)?;
            }
            Some(renamed) => renamed?,
        }
        // The rename has changed the stamp, and someone may have been quick to change the file.
        if let (Item::File(file), Ok(Some(Local::File(stamp)))) =
            (&write.item, parent.inspect(name))
            && (stamp.size, stamp.modified) == (file.entry.size, file.entry.modified)
        {
            let seen = Seen {
                stamp: stamp.digest(),
                content: write.claim.content,
                element: write.element,
            };
            self.ledger.change(&write.path, |note| note.seen = seen);
        }
        Ok(true)
    }

    fn touch(&mut self, touch: &'a Touch) {
        let mut update = || {
            let (parent, name) = self.descent.parent(&touch.path)?;
            let file = parent.read(name)?;
            if Stamp::of(&file)? != Some(touch.found) {
                return Ok(false);
            }
            set_mode(&file, touch.mode)?;
            if touch.modified != touch.found.modified {
                set_modified(&file, touch.modified)?;
            }
            let stamp = Stamp::of(&file)?.filter(|stamp| stamp.size == touch.found.size);
            let stamp = stamp.map_or(0, |stamp| stamp.digest());
            let seen = Seen { stamp, content: touch.claim.content, element: touch.element };
            self.ledger.change(&touch.path, |note| note.seen = seen);
            Ok(true)
        };
        let updated = update();
        if self.conclude(&touch.path, "update", updated) {
            self.changed(&touch.path, Some(touch.claim));
            self.unflushed = None;
        }
    }

    fn remove(&mut self, Removal { path, found }: &'a Removal) {
        let is_directory = matches!(found, Local::Directory(_));
        let mut remove = || {
            let (parent, name) = self.descent.parent(path)?;
            if !is_directory && parent.inspect(name)?.is_some_and(|now| now != *found) {
                return Ok(false);
            }
            parent.remove(name, is_directory).map(|()| true)
        };
        let removed = match remove() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return,
            // What has kept it from being empty is named itself, or is someone else's.
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => return,
            removed => removed,
        };
        if self.conclude(path, "remove", removed) {
            self.done.removed += 1;
            self.changed(path, None);
        }
    }

    /// Returns whether a step is done, and names its path if not.
    fn conclude(&mut self, path: &[u8], action: &'static str, is_done: io::Result<bool>) -> bool {
        match is_done {
            Ok(true) => return true,
            _ if self.done.conflicts.paths.covers(path) => {}
            Err(error) if !is_displaced(&error) => self.fail(path, &failed(action, path)(error)),
            _ => self.done.conflicts.add(path, Conflict::in_the_way(path, DISPLACED)),
        }
        false
    }

    fn fail(&mut self, path: &[u8], error: &FolderError) {
        self.done.conflicts.add(path, Conflict::after(path, error));
    }

    fn withdraw(&mut self, path: &[u8], claim: Claim) {
        if self.ledger.get(path).is_some_and(|note| note.claims.len() > 1) {
            self.ledger.change(path, |note| note.claims.retain(|other| *other != claim));
        } else {
            self.ledger.forget(path);
        }
    }

    fn changed(&mut self, path: &'a [u8], holds: Option<Claim>) {
        if let Some(directories) = &mut self.unflushed {
            directories.insert(scope::split(path).0);
        }
        self.unflushed.take_if(|directories| directories.len() > FEW);
        self.outcomes.push((path, holds));
    }

    /// Makes the changes durable, and then has the ledger forget what was there before.
    fn settle(&mut self) -> Result<(), FolderError> {
        let mut descent = Descent::new(self.root);
        let flush = |path: &&[u8]| match descent.directory(path) {
            Err(error) if is_displaced(&error) => Ok(()),
            directory => directory?.flush(),
        };
        let flushed = match &self.unflushed {
            Some(directories) => directories.iter().try_for_each(flush),
            None => self.root.flush_file_system(),
        };
        flushed.map_err(failed("flush", b""))?;
        // Of two outcomes for one path, the later one is what has taken the other's place.
        let mut concluded = HashSet::new();
        for (path, holds) in std::mem::take(&mut self.outcomes).into_iter().rev() {
            match holds {
                _ if !self.plan.in_the_way.is_empty() && !concluded.insert(path) => {}
                Some(claim) if self.ledger.get(path).is_some() => {
                    self.ledger.change(path, |note| note.claims = vec![claim]);
                }
                _ => self.ledger.forget(path),
            }
        }
        // The claims that are saved already cover what is on the disk.
        _ = self.ledger.save();
        Ok(())
    }
}

/// A setgid that the directory has inherited stays.
fn set_directory_mode(descent: &mut Descent<'_>, path: &[u8], mode: u16) -> io::Result<()> {
    let directory = descent.directory(path)?;
    let actual = directory.stamp()?.mode;
    let mode = mode | actual & SETGID;
    if mode == actual { Ok(()) } else { set_mode(directory, mode) }
}

fn size_of(write: &Write) -> u64 {
    if let Item::File(file) = &write.item { file.entry.size } else { 0 }
}
