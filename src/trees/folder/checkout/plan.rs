//! What a checkout has to do.

use super::ledger::Claim;
use super::modes::{Grant, OWNER_WRITE, SETGID, STICKY};
use crate::trees::directory::Item;
use crate::trees::folder::conflict::Conflict;
use crate::trees::folder::local::{Local, Stamp};
use crate::trees::folder::scope::Scope;

#[derive(Default)]
pub(super) struct Plan {
    /// What must go before something else can take its name. A directory comes after its entries.
    pub in_the_way: Vec<Removal>,
    /// A directory comes before its entries.
    pub directories: Vec<DirectoryStep>,
    pub writes: Vec<Write>,
    pub touches: Vec<Touch>,
    /// A directory comes after its entries.
    pub removals: Vec<Removal>,
    pub conflicts: Conflicts,
    /// Counts the files of the version that have turned out to be there already.
    pub found_there: u64,
    /// Whether the ledger has been told of changes that an interrupted checkout may not have
    /// made durable.
    pub needs_flush: bool,
}

pub(super) struct Conflicts {
    pub list: Vec<Conflict>,
    pub paths: Scope,
}

/// A file or a symlink to write.
pub(super) struct Write {
    pub path: Vec<u8>,
    pub item: Item,
    pub claim: Claim,
    pub element: u64,
    /// What stood in its place when this was decided.
    pub replaces: Option<Box<Local>>,
}

/// A file that has the right content, and gets another time or mode.
pub(super) struct Touch {
    pub path: Vec<u8>,
    pub found: Stamp,
    pub modified: (i64, u32),
    pub mode: u16,
    pub claim: Claim,
    pub element: u64,
}

pub(super) struct Removal {
    pub path: Vec<u8>,
    pub found: Local,
}

/// A directory to make, or whose mode changes for a while or for good.
pub(super) struct DirectoryStep {
    pub path: Vec<u8>,
    pub is_missing: bool,
    /// `None` if the directory is someone else's.
    pub claim: Option<Claim>,
    /// Format 1 has none.
    pub modes: Option<DirectoryModes>,
}

#[derive(Clone, Copy)]
pub(super) struct DirectoryModes {
    /// While it is worked in. Others gain no right yet, since what was private may still be there.
    pub during: u16,
    pub after_failure: u16,
    pub last: u16,
}

impl Plan {
    /// A number that grows with each step.
    pub fn size(&self) -> usize {
        let removals = self.in_the_way.len() + self.removals.len();
        removals + self.directories.len() + self.writes.len() + self.touches.len()
    }
}

impl Write {
    pub fn size(&self) -> u64 {
        if let Item::File(file) = &self.item { file.entry.size } else { 0 }
    }
}

impl DirectoryModes {
    /// For a directory that has the mode `actual`, or is yet to be made. It keeps an inherited
    /// setgid. If only the version has it read-only, it is writable meanwhile.
    pub fn new(grant: Grant, actual: Option<u16>) -> Self {
        let last = grant.mode() | actual.unwrap_or(0) & SETGID;
        let after_failure =
            actual.map_or(last, |actual| last & (actual | !0o077) | actual & STICKY);
        Self { during: after_failure | OWNER_WRITE & !grant.withheld, after_failure, last }
    }

    pub fn fixed(mode: u16) -> Self {
        Self { during: mode, after_failure: mode, last: mode }
    }
}

impl Conflicts {
    pub fn add(&mut self, path: &[u8], conflict: Conflict) {
        self.list.push(conflict);
        self.paths.insert(path);
    }
}

impl Default for Conflicts {
    fn default() -> Self {
        Self { list: Vec::new(), paths: Scope::NOTHING }
    }
}
