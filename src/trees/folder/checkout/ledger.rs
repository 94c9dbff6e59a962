//! The index of a directory that is checked out: what checkouts have written at each path, and
//! what was last seen there. `docs/storage.md` has the format.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::{Buf, Bytes};
use sha2::{Digest, Sha256};

use super::journal::Journal;
use super::modes::{Grant, SETGID};
use crate::trees::directory::Item;
use crate::trees::folder::error::{FolderError, failed};
use crate::trees::folder::local::{ContentId, content_id};
use crate::trees::folder::scope;
use crate::trees::witness::{TreeError, codec};

/// What stands for the content of a directory.
pub(super) const DIRECTORY: ContentId = [0xff; 16];
/// Each interrupted checkout may leave one more.
const MAX_CLAIMS: usize = 64;
const LEAST_RECORDS_TO_REWRITE: usize = 1024;

pub(super) struct Ledger {
    journal: Journal,
    notes: Notes,
    /// Whether the file was there and whole.
    pub is_complete: bool,
}

#[derive(Default)]
struct Notes {
    /// By directory and name. A directory that has notes has one itself.
    directories: BTreeMap<Vec<u8>, BTreeMap<Box<[u8]>, Note>>,
    count: usize,
    /// Those without a claim.
    foreign: usize,
    /// How many records the journal has.
    records: usize,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Note {
    /// What a checkout has put there, and what it was about to if it was interrupted. There is
    /// none for a path that someone else has made.
    pub claims: Vec<Claim>,
    pub seen: Seen,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Claim {
    pub content: ContentId,
    pub grant: Grant,
}

/// A file had this content while it had this stamp.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Seen {
    /// The stamp's digest, or 0.
    pub stamp: u64,
    pub content: ContentId,
    /// The start of the hash of the element that the file needed no more work for, or 0.
    pub element: u64,
}

impl Note {
    /// The claim on `content`, given the mode that the path is found with.
    pub fn claim_on(&self, content: ContentId, actual: u16) -> Option<Claim> {
        let claims = self.claims.iter().filter(|claim| claim.content == content);
        // An interrupted checkout may have left the mode before its change, or after.
        let claim = claims.max_by_key(|claim| claim.grant.mode() == actual & !SETGID)?;
        Some(Claim { grant: claim.grant.found_as(actual), content })
    }

    /// Whether a checkout's file has been seen there. A claim alone may never have come true.
    pub fn was_written(&self) -> bool {
        !self.claims.is_empty() && self.seen != Seen::default()
    }
}

impl Ledger {
    pub fn open(file: PathBuf) -> Result<Self, FolderError> {
        let mut notes = Notes::default();
        let opened = Journal::open(file.clone(), |mut frame| notes.replay(&mut frame).is_ok());
        let (journal, is_complete) = opened.map_err(failed("read", file.as_os_str().as_bytes()))?;
        Ok(Self { journal, notes, is_complete })
    }

    pub fn is_outdated(&self) -> bool {
        self.journal.is_outdated()
    }

    pub fn get(&self, path: &[u8]) -> Option<&Note> {
        let (directory, name) = scope::split(path);
        self.notes.directories.get(directory)?.get(name)
    }

    pub fn names_in(&self, directory: &[u8]) -> impl Iterator<Item = &[u8]> {
        self.notes.directories.get(directory).into_iter().flatten().map(|(name, _)| &name[..])
    }

    pub fn is_empty(&self) -> bool {
        self.notes.count == 0
    }

    /// The paths that someone else has made, unless there are more than `limit`.
    pub fn foreign_paths(&self, limit: usize) -> Option<impl Iterator<Item = Vec<u8>>> {
        let foreign = self.notes.iter().filter(|(_, _, note)| note.claims.is_empty());
        let paths = foreign
            .take(self.notes.foreign)
            .map(|(directory, name, _)| scope::join(directory, name));
        (self.notes.foreign <= limit).then_some(paths)
    }

    pub fn set(&mut self, path: &[u8], note: Note) {
        if self.get(path) != Some(&note) {
            self.change(path, |old| *old = note);
        }
    }

    pub fn change(&mut self, path: &[u8], change: impl FnOnce(&mut Note)) {
        let note = self.notes.change(path, change);
        encode(path, Some(note), self.journal.next_record());
    }

    /// Adds a claim, and keeps the others.
    pub fn claim(&mut self, path: &[u8], claim: Claim) {
        self.change(path, |note| {
            note.claims.retain(|other| *other != claim);
            if note.claims.len() >= MAX_CLAIMS {
                note.claims.remove(1);
            }
            note.claims.reserve_exact(1);
            note.claims.push(claim);
        });
    }

    /// Forgets `path` and all below it.
    pub fn forget(&mut self, path: &[u8]) {
        if self.get(path).is_some() {
            encode(path, None, self.journal.next_record());
            self.notes.forget(path);
        }
    }

    /// Makes all changes durable.
    pub fn save(&mut self) -> Result<(), FolderError> {
        let is_bloated = self.notes.records > 2 * self.notes.count + LEAST_RECORDS_TO_REWRITE;
        let saved = if !self.journal.exists() {
            self.rewrite()
        } else if is_bloated {
            // A full disk may still have room for a little.
            self.rewrite().or_else(|_| self.journal.append())
        } else {
            self.journal.append()
        };
        saved.map_err(failed("write", self.journal.path.as_os_str().as_bytes()))
    }

    fn rewrite(&mut self) -> io::Result<()> {
        self.journal.rewrite(self.notes.iter(), |(directory, name, note), output| {
            encode(&scope::join(directory, name), Some(note), output);
        })?;
        self.notes.records = self.notes.count;
        Ok(())
    }
}

impl Notes {
    fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8], &Note)> {
        self.directories.iter().flat_map(|(directory, notes)| {
            notes.iter().map(|(name, note)| (&directory[..], &name[..], note))
        })
    }

    fn change(&mut self, path: &[u8], change: impl FnOnce(&mut Note)) -> &Note {
        let (directory, name) = scope::split(path);
        let note = self
            .directories
            .entry(directory.into())
            .or_default()
            .entry(name.into())
            .or_insert_with(|| {
                (self.count, self.foreign) = (self.count + 1, self.foreign + 1);
                Note::default()
            });
        self.foreign -= usize::from(note.claims.is_empty());
        change(note);
        self.foreign += usize::from(note.claims.is_empty());
        self.records += 1;
        note
    }

    fn forget(&mut self, path: &[u8]) {
        let (directory, name) = scope::split(path);
        self.records += 1;
        let own = self.directories.get_mut(directory).and_then(|notes| notes.remove(name));
        let children = self.directories.remove(path);
        // A zero is the byte after a slash.
        let below = [path, b"/"].concat()..[path, b"0"].concat();
        let deeper: Vec<_> =
            self.directories.extract_if(below, |_, _| true).map(|(_, notes)| notes).collect();
        let inner = children.into_iter().chain(deeper).flat_map(BTreeMap::into_values);
        own.into_iter().chain(inner).for_each(|old| self.uncount(&old));
    }

    fn uncount(&mut self, note: &Note) {
        self.count -= 1;
        self.foreign -= usize::from(note.claims.is_empty());
    }

    fn replay(&mut self, frame: &mut Bytes) -> Result<(), TreeError> {
        while !frame.is_empty() {
            let path = codec::bytes(frame)?;
            let Some(claims) = codec::byte(frame)?.checked_sub(1) else {
                self.forget(&path);
                continue;
            };
            let fields = &mut codec::take(frame, 32 + 20 * u64::from(claims))?;
            let (stamp, element) = (fields.get_u64_le(), fields.get_u64_le());
            let seen = Seen { stamp, element, content: fields.get_u128().to_be_bytes() };
            let claim = |_| Claim {
                content: fields.get_u128().to_be_bytes(),
                grant: Grant { wanted: fields.get_u16_le(), withheld: fields.get_u16_le() },
            };
            self.change(&path, |note| {
                *note = Note { seen, claims: (0..claims).map(claim).collect() }
            });
        }
        Ok(())
    }
}

fn encode(path: &[u8], note: Option<&Note>, output: &mut Vec<u8>) {
    codec::put_bytes(output, path);
    output.push(note.map_or(0, |note| 1 + note.claims.len() as u8));
    let Some(Note { claims, seen }) = note else { return };
    output.extend(seen.stamp.to_le_bytes());
    output.extend(seen.element.to_le_bytes());
    output.extend(seen.content);
    for Claim { content, grant } in claims {
        output.extend(content);
        output.extend(grant.wanted.to_le_bytes());
        output.extend(grant.withheld.to_le_bytes());
    }
}

pub(super) fn content_of(item: &Item) -> ContentId {
    match item {
        Item::File(file) => content_id(&file.entry.hash),
        Item::Symlink(target) => content_of_symlink(target),
        Item::Directory(_) => DIRECTORY,
    }
}

/// Inverted, so that it differs from that of a file with the same bytes.
pub(super) fn content_of_symlink(target: &[u8]) -> ContentId {
    content_id(&Sha256::digest(target).into()).map(|byte| !byte)
}
