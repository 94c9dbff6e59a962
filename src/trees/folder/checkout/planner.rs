//! Compares a version with the directory and its ledger, and decides what to do at each path.

use std::cell::OnceCell;
use std::collections::{BTreeMap, HashSet};

use bytes::Bytes;
use rustix::fs::{Access, AtFlags};

use super::ledger::{Claim, DIRECTORY, Ledger, Note, Seen, content_of, content_of_symlink};
use super::modes::{OWNER_READ, OWNER_WRITE, SETGID, Umask};
use super::plan::{DirectoryModes, DirectoryStep, Plan, Removal, Touch, Write};
use crate::feed::Meter;
use crate::trees::directory::{self, Child, Item, load_item};
use crate::trees::folder::conflict::Conflict;
use crate::trees::folder::content::hash_file;
use crate::trees::folder::error::{FolderError, advance};
use crate::trees::folder::home_guard::HomeGuard;
use crate::trees::folder::local::{Local, LocalDir, STAGING, Stamp, content_id};
use crate::trees::folder::position::Position;
use crate::trees::folder::scope::Scope;
use crate::trees::versions::Pages;
use crate::trees::witness::{Pointer, deeper};

/// In place of an element: the file was edited here, is gone from the folder, and has been named.
const NAMED_ONCE: u64 = 1;

pub(super) struct Planner<'a> {
    pub pages: Pages<'a>,
    pub ledger: &'a mut Ledger,
    pub force: bool,
    pub home: HomeGuard,
    pub umask: Umask,
    pub meter: &'a Meter,
    pub at: Position,
    pub plan: Plan,
}

/// What the version has in a directory, and which names to look at.
#[derive(Clone, Copy)]
pub(super) struct Wanted<'a> {
    pub tree: Option<Pointer>,
    /// A tree that the directory is known to match, except in `revisit`. Without one, every name
    /// is looked at.
    pub since: Option<Pointer>,
    pub revisit: &'a Scope,
    /// Whether even what no checkout wrote must go.
    pub clears_all: bool,
}

/// A directory whose entries are being planned.
struct Parent<'a> {
    /// `None` if it has yet to be made.
    local: Option<&'a LocalDir>,
    /// Whether it will be made writable.
    is_opened: bool,
    /// Where its own removals begin in the plan.
    first_removal: usize,
    /// Whether there were any, by the time that all had been planned.
    has_removals: OnceCell<bool>,
    names: OnceCell<HashSet<Vec<u8>>>,
}

#[derive(Clone, Copy)]
struct Slot<'a> {
    new: Option<Child>,
    /// For the entries, if it is a directory.
    below: Wanted<'a>,
}

/// Whether anything will be left at a path.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Left {
    Nothing,
    Something,
}

impl Planner<'_> {
    pub fn run(mut self, root: &LocalDir, wanted: Wanted<'_>) -> Result<Plan, FolderError> {
        // A target that cannot be written fails the whole checkout, and not each path.
        self.entries(Some(root), true, wanted)?;
        Ok(self.plan)
    }

    fn entries(
        &mut self,
        local: Option<&LocalDir>,
        is_opened: bool,
        wanted: Wanted<'_>,
    ) -> Result<(), FolderError> {
        advance(self.meter, 0)?;
        let slots = self.slots(local, wanted)?;
        let parent = Parent {
            local,
            is_opened,
            first_removal: self.plan.removals.len(),
            has_removals: OnceCell::new(),
            names: OnceCell::new(),
        };
        // Removals are planned first: where case is ignored, a new name may be an old one respelled.
        let (gone, staying): (Vec<_>, Vec<_>) =
            slots.into_iter().partition(|(_, slot)| slot.new.is_none());
        for (name, slot) in gone.into_iter().chain(staying) {
            if slot.new.is_some() {
                parent.has_removals.get_or_init(|| self.plan.removals.len() > parent.first_removal);
            }
            let outer = self.at.enter(&name)?;
            match deeper(|| self.entry(&parent, &name, slot)) {
                Err(error) if error.is_local() => {
                    self.plan.conflicts.add(&self.at.path, Conflict::after(&self.at.path, &error));
                }
                result => result?,
            }
            self.at.leave(outer);
        }
        Ok(())
    }

    fn slots<'w>(
        &mut self,
        local: Option<&LocalDir>,
        wanted: Wanted<'w>,
    ) -> Result<BTreeMap<Bytes, Slot<'w>>, FolderError> {
        static NOTHING: Scope = Scope::NOTHING;
        let slot = |old: Option<Child>, new: Option<Child>, revisit| {
            let [since, tree] = [old, new].map(|child| child.and_then(Child::directory));
            Slot { new, below: Wanted { tree, since: tree.and(since), revisit, ..wanted } }
        };
        let since =
            wanted.since.filter(|_| local.is_some() && *wanted.revisit != Scope::Everything);
        let changed = directory::diff(&mut self.pages, [since, wanted.tree], false)?;
        let mut slots: BTreeMap<_, _> = changed
            .into_iter()
            .map(|(name, [old, new])| (name, slot(old, new, &NOTHING)))
            .collect();
        if let (Some(since), Some(tree), Scope::Names(names)) = (since, wanted.tree, wanted.revisit)
        {
            for (name, revisit) in names {
                let [old, new] =
                    [since, tree].map(|tree| directory::find(&mut self.pages, tree, name));
                slots.insert(name.clone(), slot(old?, new?, revisit));
            }
            return Ok(slots);
        }
        let present = local.filter(|_| wanted.clears_all).map(LocalDir::names);
        let present = present.transpose().map_err(self.at.failed("list"))?.unwrap_or_default();
        for name in self.ledger.names_in(&self.at.path).chain(present.iter().map(Vec::as_slice)) {
            if !slots.contains_key(name) {
                slots.insert(Bytes::copy_from_slice(name), slot(None, None, &NOTHING));
            }
        }
        Ok(slots)
    }

    fn entry(
        &mut self,
        parent: &Parent<'_>,
        name: &[u8],
        slot: Slot<'_>,
    ) -> Result<(), FolderError> {
        if self.at.path == STAGING {
            return self.conflict("checkout needs this name for its own use");
        }
        let found = parent.local.map_or(Ok(None), |local| local.inspect(name));
        let mut found = found.map_err(self.at.failed("inspect"))?;
        let note = self.ledger.get(&self.at.path);
        if let (Some(Local::File(stamp)), Some(Note { claims, seen }), Some(new)) =
            (&found, note, slot.new)
            && (seen.stamp, seen.element) == (stamp.digest(), element_of(new))
            && claims.len() <= 1
            && !self.force
        {
            return Ok(());
        }
        self.plan.needs_flush |= note.is_some_and(|note| note.claims.len() > 1 || found.is_none());
        if found.is_some() && note.is_none() && !parent.has_exactly(name) {
            if parent.has_removals.get() != Some(&true) {
                return self
                    .conflict("this file system takes it for another name in the same directory");
            }
            self.hurry_removals(parent.first_removal);
            found = None;
        }
        let item = slot.new.map(|child| load_item(&mut self.pages, child)).transpose()?;
        match (parent.local, found) {
            (Some(local), Some(Local::Directory(stamp))) => {
                self.found_directory(parent, local, name, stamp, slot, item)
            }
            (Some(local), Some(found)) => self.found_file(parent, local, name, found, slot, item),
            _ => {
                if !matches!(item, Some(Item::Directory(_))) {
                    self.ledger.forget(&self.at.path);
                }
                self.create(parent, slot, item, None, 0)
            }
        }
    }

    fn found_directory(
        &mut self,
        parent: &Parent<'_>,
        outer: &LocalDir,
        name: &[u8],
        stamp: Stamp,
        slot: Slot<'_>,
        item: Option<Item>,
    ) -> Result<(), FolderError> {
        if self.home.bars(stamp.id) {
            self.ledger.forget(&self.at.path);
            return item.map_or(Ok(()), |_| {
                self.conflict("it is the home, which checkout never writes to")
            });
        }
        let local = outer.enter(name).map_err(self.at.failed("open"))?;
        let claim = self.claim_for(DIRECTORY, stamp.mode);
        if let Some(item @ Item::Directory(_)) = &item {
            return self.keep_directory(&local, stamp, claim, item, slot.below);
        }
        let clears_all =
            (slot.below.clears_all || (self.force && item.is_some())) && !local.is_mount();
        let first_removal = self.plan.removals.len();
        let modes = claim.map(|claim| DirectoryModes {
            during: stamp.mode | OWNER_WRITE & !claim.grant.withheld,
            ..DirectoryModes::fixed(stamp.mode)
        });
        let step = DirectoryStep { path: self.at.path.clone(), is_missing: false, claim, modes };
        self.enter(Some(&local), stamp.mode, step, Wanted { clears_all, ..slot.below })?;

        let may_go = claim.is_some() || clears_all;
        match (may_go.then(|| self.left_in(&local, first_removal)).transpose()?, &item) {
            (Some(Left::Nothing), _) => self.remove(Local::Directory(stamp)),
            (None, None) if self.ledger.names_in(&self.at.path).next().is_none() => {
                self.ledger.forget(&self.at.path)
            }
            (_, None) => {}
            (None, _) => {
                return self.conflict("a directory that checkout did not make is in the way");
            }
            (_, _) => {
                return self
                    .conflict("the directory in the way holds files that checkout did not write");
            }
        }
        if item.is_some() {
            self.hurry_removals(first_removal);
        }
        self.create(parent, slot, item, None, 0)
    }

    fn keep_directory(
        &mut self,
        local: &LocalDir,
        stamp: Stamp,
        claim: Option<Claim>,
        item: &Item,
        below: Wanted<'_>,
    ) -> Result<(), FolderError> {
        let withheld = if self.force { Some(0) } else { claim.map(|claim| claim.grant.withheld) };
        let (path, grant) =
            (self.at.path.clone(), withheld.map(|bits| self.umask.grant_for(item, bits)));
        // Someone else's directory is only ever tightened, so that what is private stays so.
        let tightened = |mode: u16| DirectoryModes::fixed(stamp.mode & (mode | !0o077));
        let modes = item.mode().map(|mode| {
            grant.map_or(tightened(mode), |grant| DirectoryModes::new(grant, Some(stamp.mode)))
        });
        let claim = grant.map(|grant| Claim { content: DIRECTORY, grant });
        if modes.is_none_or(|modes| modes.last == stamp.mode) || claim.is_none() {
            self.ledger
                .set(&path, Note { claims: claim.into_iter().collect(), seen: Seen::default() });
        }
        self.enter(
            Some(local),
            stamp.mode,
            DirectoryStep { path, is_missing: false, claim, modes },
            below,
        )
    }

    /// Plans a directory's entries, and its own `step` if that changes anything.
    fn enter(
        &mut self,
        local: Option<&LocalDir>,
        actual: u16,
        step: DirectoryStep,
        below: Wanted<'_>,
    ) -> Result<(), FolderError> {
        let DirectoryModes { during, last, .. } =
            step.modes.unwrap_or(DirectoryModes::fixed(actual));
        let (place, size) = (self.plan.directories.len(), self.plan.size());
        let planned = self.entries(local, during & !actual & OWNER_WRITE != 0, below);
        if step.is_missing || last != actual || (during != actual && self.plan.size() > size) {
            self.plan.directories.insert(place, step);
        }
        planned
    }

    /// What a directory will have once the removals from `first` on are done.
    fn left_in(&self, local: &LocalDir, first: usize) -> Result<Left, FolderError> {
        let is_child = |removal: &&Removal| !removal.path[self.at.path.len() + 1..].contains(&b'/');
        let going = self.plan.removals[first..].iter().filter(is_child).count();
        let is_empty = local.list().map_err(self.at.failed("list"))?.nth(going).is_none();
        Ok(if is_empty { Left::Nothing } else { Left::Something })
    }

    fn found_file(
        &mut self,
        parent: &Parent<'_>,
        local: &LocalDir,
        name: &[u8],
        found: Local,
        slot: Slot<'_>,
        item: Option<Item>,
    ) -> Result<(), FolderError> {
        let note = self.ledger.get(&self.at.path).cloned().unwrap_or_default();
        let is_doomed =
            slot.below.clears_all || (self.force && (note.was_written() || item.is_some()));
        let could_be_claimed = !note.claims.is_empty() && !is_doomed;
        let seen = match self.identify(local, name, &found, &note, could_be_claimed, item.as_ref())
        {
            Err(error) if error.is_local() && is_doomed => None,
            seen => seen?,
        };
        let actual = if let Local::File(stamp) = &found { stamp.mode } else { 0 };
        let claim = seen.and_then(|seen| self.claim_for(seen.content, actual));
        let grant = claim
            .map(|claim| claim.grant)
            .or(note.claims.last().map(|last| last.grant.found_as(actual)));
        let withheld =
            grant.filter(|_| !self.force && actual != 0).map_or(0, |grant| grant.withheld);

        if let (Some(seen), Some(item), Some(new)) = (seen, &item, slot.new)
            && seen.content == content_of(item)
        {
            let is_ours = claim.is_some() || note.was_written() || self.force;
            let claim = is_ours.then_some(Claim {
                content: seen.content,
                grant: self.umask.grant_for(item, withheld),
            });
            self.plan.found_there += u64::from(!is_ours && note.seen.content != seen.content);
            if self.keep_file(&found, item, claim, Seen { element: element_of(new), ..seen }) {
                return Ok(());
            }
            return self.create(parent, slot, Some(item.clone()), Some(found), withheld);
        }
        if claim.is_none() && !is_doomed {
            return self.leave_file(note, seen.unwrap_or_default(), item.is_some());
        }
        if matches!(item, Some(Item::File(_) | Item::Symlink(_))) {
            return self.create(parent, slot, item, Some(found), withheld);
        }
        self.remove(found);
        if item.is_some() {
            self.hurry_removals(self.plan.removals.len() - 1);
        }
        self.create(parent, slot, item, None, 0)
    }

    /// What a file or symlink holds, unless it is plainly neither a checkout's nor the `item`.
    fn identify(
        &self,
        local: &LocalDir,
        name: &[u8],
        found: &Local,
        note: &Note,
        could_be_claimed: bool,
        item: Option<&Item>,
    ) -> Result<Option<Seen>, FolderError> {
        let stamp = match found {
            Local::File(stamp) => stamp,
            Local::Symlink(target) => {
                return Ok(Some(Seen { content: content_of_symlink(target), ..Seen::default() }));
            }
            _ => return Ok(None),
        };
        if note.seen.stamp == stamp.digest() && !self.force {
            return Ok(Some(Seen { element: 0, ..note.seen }));
        }
        let has_the_size = matches!(item, Some(Item::File(file)) if file.entry.size == stamp.size);
        if !has_the_size && !could_be_claimed {
            return Ok(None);
        }
        let (failed, is_settled) = (|error| self.at.failed("read")(error), stamp.is_settled());
        let file = local.read(name).map_err(failed)?;
        let hash = hash_file(file, stamp.size, failed, |_| advance(self.meter, 0))?;
        let stamp = if is_settled { stamp.digest() } else { 0 };
        Ok(Some(Seen { stamp, content: content_id(&hash), element: 0 }))
    }

    /// For a file with the right content. Without a claim, it is someone else's and is not touched.
    /// Returns false if it has to be written anew to get its mode or time.
    fn keep_file(&mut self, found: &Local, item: &Item, claim: Option<Claim>, seen: Seen) -> bool {
        if let (Local::File(stamp), Item::File(file), Some(claim)) = (found, item, claim) {
            let mode = match file.mode {
                Some(_) => claim.grant.mode(),
                None if file.entry.executable == (stamp.mode & 0o100 != 0) => stamp.mode,
                None if file.entry.executable => stamp.mode | (stamp.mode & 0o444) >> 2,
                None => stamp.mode & !0o111,
            };
            let (path, modified) = (self.at.path.clone(), file.entry.modified);
            if (mode, modified) != (stamp.mode, stamp.modified) {
                // Its other names may be anywhere, and it is opened to be changed.
                if stamp.has_other_names || stamp.mode & OWNER_READ == 0 {
                    return false;
                }
                self.plan.touches.push(Touch {
                    path,
                    found: *stamp,
                    modified,
                    mode,
                    claim,
                    element: seen.element,
                });
                return true;
            }
        }
        self.ledger.set(&self.at.path, Note { claims: claim.into_iter().collect(), seen });
        true
    }

    /// For a file that checkout may not replace or remove.
    fn leave_file(
        &mut self,
        note: Note,
        seen: Seen,
        is_in_the_way: bool,
    ) -> Result<(), FolderError> {
        let is_claimed = !note.claims.is_empty();
        let is_news = is_in_the_way || (is_claimed && note.seen.element != NAMED_ONCE);
        let seen = Seen { element: if is_in_the_way { 0 } else { NAMED_ONCE }, ..seen };
        if note.was_written() {
            self.ledger.set(&self.at.path, Note { seen, ..note });
        } else if is_in_the_way {
            self.ledger.set(&self.at.path, Note { seen, claims: Vec::new() });
        } else {
            self.ledger.forget(&self.at.path);
        }
        let reason =
            if is_claimed { "it was changed here" } else { "checkout did not write what is there" };
        if is_news { self.conflict(reason) } else { Ok(()) }
    }

    /// Plans to put `item` at the current path, where nothing will be but what it `replaces`.
    fn create(
        &mut self,
        parent: &Parent<'_>,
        slot: Slot<'_>,
        item: Option<Item>,
        replaces: Option<Local>,
        withheld: u16,
    ) -> Result<(), FolderError> {
        let (Some(item), Some(new)) = (item, slot.new) else { return Ok(()) };
        // Found out now, so that a file is not staged in vain at every attempt.
        if let Some(local) = parent.local.filter(|_| !parent.is_opened) {
            rustix::fs::accessat(local, ".", Access::WRITE_OK, AtFlags::EACCESS)
                .map_err(self.at.failed("write"))?;
        }
        let (path, grant) = (self.at.path.clone(), self.umask.grant_for(&item, withheld));
        let claim = Claim { content: content_of(&item), grant };
        if let Item::Directory(mode) = item {
            let modes = mode.map(|_| DirectoryModes::new(grant, None));
            let step = DirectoryStep { path, is_missing: true, claim: Some(claim), modes };
            return self.enter(None, 0, step, slot.below);
        }
        let replaces = replaces.map(Box::new);
        self.plan.writes.push(Write { path, item, claim, element: element_of(new), replaces });
        Ok(())
    }

    /// The claim that the current path has on `content`, given the mode that it is found with.
    fn claim_for(&self, content: [u8; 16], actual: u16) -> Option<Claim> {
        let claims =
            self.ledger.get(&self.at.path)?.claims.iter().filter(|claim| claim.content == content);
        // An interrupted checkout may have left the mode before its change, or after.
        let claim = claims.max_by_key(|claim| claim.grant.mode() == actual & !SETGID)?;
        Some(Claim { grant: claim.grant.found_as(actual), content })
    }

    fn remove(&mut self, found: Local) {
        self.plan.removals.push(Removal { path: self.at.path.clone(), found });
    }

    /// Has the removals from `first` on done before anything is written.
    fn hurry_removals(&mut self, first: usize) {
        let hurried = self.plan.removals.split_off(first.min(self.plan.removals.len()));
        self.plan.in_the_way.extend(hurried);
    }

    fn conflict(&mut self, reason: &str) -> Result<(), FolderError> {
        self.plan.conflicts.add(&self.at.path, Conflict::in_the_way(&self.at.path, reason));
        Ok(())
    }
}

impl Parent<'_> {
    /// False for a name that leads to an entry which is spelled in another way.
    fn has_exactly(&self, name: &[u8]) -> bool {
        let list = || {
            self.local
                .and_then(|local| local.names().ok())
                .unwrap_or_default()
                .into_iter()
                .collect()
        };
        self.names.get_or_init(list).contains(name)
    }
}

fn element_of(child: Child) -> u64 {
    u64::from_le_bytes(std::array::from_fn(|at| child.pointer.hash[at]))
}
