//! Decides whose a local file is, and what becomes of it.

use super::ledger::{Claim, Note, Seen, content_of, content_of_symlink};
use super::modes::{OWNER_READ, Umask};
use crate::feed::Meter;
use crate::trees::directory::{Item, StoredFile};
use crate::trees::folder::content::hash_file;
use crate::trees::folder::error::{FolderError, advance, failed};
use crate::trees::folder::local::{Local, LocalDir, Stamp, content_id};
use crate::trees::folder::scope;

/// In place of an element: the file was edited here, is gone from the folder, and has been named.
const NAMED_ONCE: u64 = 1;

/// Anything but a directory, at a path that the version or the ledger has.
pub(super) struct FoundFile<'a> {
    pub parent: &'a LocalDir,
    pub path: &'a [u8],
    pub found: &'a Local,
    pub note: &'a Note,
    /// What the version has there, with the start of its element's hash.
    pub wanted: Option<(&'a Item, u64)>,
    pub force: bool,
    /// Whether its directory is in the way, and is forced to go.
    pub is_cleared: bool,
    pub umask: Umask,
    pub meter: &'a Meter,
}

pub(super) enum Verdict {
    /// It is what the version has. Without a claim in the note, it is someone else's.
    Equal(Note),
    /// It has the right content, and gets another time or mode.
    Touch { found: Stamp, modified: (i64, u32), mode: u16, claim: Claim },
    /// It gives way to what the version has. These bits stay withheld from a file in its place.
    Goes { withheld: u16 },
    /// It is not checkout's to change. Without a note, the path is forgotten.
    Stays { note: Option<Note>, conflict: Option<&'static str> },
}

impl FoundFile<'_> {
    pub fn verdict(&self) -> Result<Verdict, FolderError> {
        let is_forced =
            self.is_cleared || (self.force && (self.note.was_written() || self.wanted.is_some()));
        let seen = match self.identify(is_forced) {
            Err(error) if error.is_local() && is_forced => None,
            seen => seen?,
        };
        let mode = if let Local::File(stamp) = self.found { Some(stamp.mode) } else { None };
        let claim = seen.and_then(|seen| self.note.claim_on(seen.content, mode.unwrap_or(0)));
        let last = claim.or(self.note.claims.last().copied()).zip(mode).filter(|_| !self.force);
        let withheld = last.map_or(0, |(claim, mode)| claim.grant.found_as(mode).withheld);

        Ok(match seen.zip(self.wanted) {
            Some((seen, (item, element))) if seen.content == content_of(item) => {
                let is_ours = claim.is_some() || self.note.was_written() || self.force;
                let grant = self.umask.grant_for(item, withheld);
                self.when_equal(
                    item,
                    is_ours.then_some(Claim { content: seen.content, grant }),
                    Seen { element, ..seen },
                )
            }
            _ if claim.is_some() || is_forced => Verdict::Goes { withheld },
            _ => self.when_foreign(seen.unwrap_or_default()),
        })
    }

    /// What it holds, unless it is plainly not what is wanted, and no claim can matter.
    fn identify(&self, is_forced: bool) -> Result<Option<Seen>, FolderError> {
        let stamp = match self.found {
            Local::File(stamp) => stamp,
            Local::Symlink(target) => {
                return Ok(Some(Seen { content: content_of_symlink(target), ..Seen::default() }));
            }
            _ => return Ok(None),
        };
        if self.note.seen.stamp == stamp.digest() && !self.force {
            return Ok(Some(Seen { element: 0, ..self.note.seen }));
        }
        let has_the_size =
            matches!(self.wanted, Some((Item::File(file), _)) if file.entry.size == stamp.size);
        if !has_the_size && (is_forced || self.note.claims.is_empty()) {
            return Ok(None);
        }
        let (unreadable, is_settled) =
            (|error| failed("read", self.path)(error), stamp.is_settled());
        let file = self.parent.read(scope::split(self.path).1).map_err(unreadable)?;
        let hash = hash_file(file, stamp.size, unreadable, |_| advance(self.meter, 0))?;
        let stamp = if is_settled { stamp.digest() } else { 0 };
        Ok(Some(Seen { stamp, content: content_id(&hash), element: 0 }))
    }

    fn when_equal(&self, item: &Item, claim: Option<Claim>, seen: Seen) -> Verdict {
        if let (Local::File(found), Item::File(file), Some(claim)) = (self.found, item, claim) {
            let (mode, modified) = (mode_in_place(file, claim, found.mode), file.entry.modified);
            let is_right = (mode, modified) == (found.mode, found.modified);
            // Its other names may be anywhere, and it must be opened to be changed.
            if !is_right && (found.has_other_names || found.mode & OWNER_READ == 0) {
                return Verdict::Goes { withheld: claim.grant.withheld };
            } else if !is_right {
                return Verdict::Touch { found: *found, modified, mode, claim };
            }
        }
        Verdict::Equal(Note { claims: claim.into_iter().collect(), seen })
    }

    fn when_foreign(&self, seen: Seen) -> Verdict {
        let (is_claimed, is_in_the_way) = (!self.note.claims.is_empty(), self.wanted.is_some());
        let seen = Seen { element: if is_in_the_way { 0 } else { NAMED_ONCE }, ..seen };
        let note = if self.note.was_written() {
            Some(Note { seen, claims: self.note.claims.clone() })
        } else {
            is_in_the_way.then_some(Note { seen, claims: Vec::new() })
        };
        let is_news = is_in_the_way || (is_claimed && self.note.seen.element != NAMED_ONCE);
        let reason =
            if is_claimed { "it was changed here" } else { "checkout did not write what is there" };
        Verdict::Stays { note, conflict: is_news.then_some(reason) }
    }
}

/// Format 1 says only whether a file is executable.
fn mode_in_place(file: &StoredFile, claim: Claim, actual: u16) -> u16 {
    match file.mode {
        Some(_) => claim.grant.mode(),
        None if file.entry.executable == (actual & 0o100 != 0) => actual,
        None if file.entry.executable => actual | (actual & 0o444) >> 2,
        None => actual & !0o111,
    }
}
