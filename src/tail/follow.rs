//! Reads a log's files in order: those that were rotated, and then the live one.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use super::ShipNotice;
use super::listing::{Listing, stat_live};
use super::open_file::{Found, LastLine, OpenFile};
use super::place::{Place, Stat, nanoseconds};
use super::rotation::{self, Anchor, Interruption};
use crate::error::{Error, ErrorKind, Result};
use crate::merkle::Blocks;

/// Further rotations are opened as these are finished.
const MAX_FILES: usize = 8;
/// Finished files stay open, since a program may go on writing to one after its rotation.
const LINGERING_FILES: usize = 2;
/// How long a rotated file's last line may take to get its end, once a later file has lines.
const LAST_LINE_WAIT: Duration = Duration::from_secs(1);
/// How long a deleted file must be quiet before it is let go.
const DELETED_WAIT: Duration = Duration::from_secs(5);
/// How often a search begins again because the files have moved under it.
const ATTEMPTS: usize = 8;

pub(crate) struct Tail {
    path: PathBuf,
    /// From the oldest.
    files: Vec<OpenFile>,
    /// If the newest file that was read is beyond reach, what tells which files came after it.
    lost: Option<Place>,
    is_missing: bool,
    is_at_end: bool,
    /// Since when later files have waited for the end of a line.
    held_since: Option<Instant>,
    is_splitting: bool,
    notices: Vec<ShipNotice>,
}

pub(crate) enum Reading {
    Lines(Blocks),
    /// There is more, but not yet.
    Held,
    CaughtUp,
}

/// Why the open files could not be read.
enum Setback {
    /// The file with this index no longer has what was read from it.
    Truncated(usize),
    Failed(io::Error),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Tail {
    /// Goes on from `places`. Without any, it begins at the start of the live file.
    pub fn resume(path: PathBuf, places: &[Place]) -> Result<Self> {
        let lost = places.is_empty().then(|| Place::moment(nanoseconds(SystemTime::now())));
        let mut tail = Self {
            path,
            files: Vec::new(),
            lost,
            is_missing: false,
            is_at_end: false,
            held_since: None,
            is_splitting: false,
            notices: Vec::new(),
        };
        for (at, place) in places.iter().enumerate() {
            tail.relocate(tail.files.len(), place, &places[at + 1..])?;
        }
        Ok(tail)
    }

    /// The same file may have been shipped under other names, whose places are `others`. If one of
    /// those is further in the live file, it takes the place of our own.
    pub fn catch_up_with_other_names(path: &Path, places: &mut Vec<Place>, others: &[Place]) {
        let Ok(Some(live)) = stat_live(path) else { return };
        let is_live = |place: &&Place| place.stat.is_same_file(&live);
        let latest = |place: &&Place| (place.stat.modified, place.offset);
        let own = places.iter().find(is_live);
        if let Some(other) = others.iter().filter(is_live).max_by_key(latest)
            && own.is_none_or(|own| latest(&own) < latest(&other))
        {
            *places = vec![*other];
        }
    }

    /// What to resume from, to get the lines after those that were handed out.
    pub fn places(&self) -> Vec<Place> {
        let lost = self.lost.map(|lost| Place { stat: Stat { inode: 0, ..lost.stat }, ..lost });
        self.files.iter().map(|file| file.place).chain(lost).collect()
    }

    /// Whether resuming from `places` would begin in other files or at other offsets than now.
    pub fn has_moved_from(&self, places: &[Place]) -> bool {
        let outline = |place: &Place| (place.stat.inode, place.offset);
        !self.places().iter().map(outline).eq(places.iter().map(outline))
    }

    pub fn take_notices(&mut self) -> Vec<ShipNotice> {
        std::mem::take(&mut self.notices)
    }

    /// Whether there was nothing at the path at the last look.
    pub fn is_missing(&self) -> bool {
        self.is_missing
    }

    pub fn has_files(&self) -> bool {
        !self.files.is_empty()
    }

    /// False if the last read has reached the end of the live file, or of its last whole line.
    pub fn may_have_more(&self) -> bool {
        !self.is_at_end
    }

    /// The bytes that were unread at the last look. `None` while more files wait to be opened.
    pub fn unread(&self) -> Option<u64> {
        (self.files.len() < MAX_FILES).then(|| self.files.iter().map(OpenFile::unread).sum())
    }

    /// The next lines, up to about `room` bytes of disk space.
    pub fn read(&mut self, room: u64) -> Result<Reading> {
        for _ in 0..ATTEMPTS {
            // A file that cannot be opened does not hold up those that are open.
            let discovered = self.discover();
            match self.read_open_files(room) {
                Ok(Reading::CaughtUp) if self.close_finished() => {}
                Ok(Reading::CaughtUp) => return discovered.map(|()| Reading::CaughtUp),
                Ok(reading) => {
                    let is_newest_read = self.files.last().is_some_and(|file| file.is_at_end);
                    self.is_at_end = is_newest_read
                        && discovered.is_ok()
                        && !self.is_missing
                        && self.files.len() <= LINGERING_FILES + 1;
                    return Ok(reading);
                }
                Err(Setback::Truncated(at)) => self.replace_truncated(at)?,
                Err(Setback::Failed(error)) => return Err(Error::io("read", &self.path)(error)),
            }
        }
        Ok(Reading::Held)
    }

    /// Opens the files that have come since the newest one, so that they stay within reach.
    pub fn discover(&mut self) -> Result<()> {
        let live = stat_live(&self.path)?;
        self.is_missing = live.is_none();
        let is_live =
            |file: &OpenFile| live.is_some_and(|live| live.is_same_file(&file.place.stat));
        if let Some(at) = self.files.iter().position(is_live) {
            let file = self.files.remove(at);
            let Place { stat, offset, .. } = file.place;
            // With nothing read, no fingerprint would show that it was copied and truncated.
            if offset > 0 || stat.born == 0 || live == Some(stat) {
                self.files.push(file);
                self.lost = None;
                return Ok(());
            }
            self.lost = Some(Place::moment(stat.modified));
            let opened = until_settled(|| self.open_successors());
            if self.lost.take().is_some() {
                self.files.push(file);
            }
            return opened;
        }
        until_settled(|| self.open_successors())
    }

    fn open_successors(&mut self) -> Result<(), Interruption> {
        let anchor = match (&self.lost, self.files.last()) {
            (Some(place), _) => Anchor { place, file: None },
            (None, Some(newest)) => Anchor { place: &newest.place, file: Some(&newest.file) },
            (None, None) => return Ok(()),
        };
        let listing = Listing::read(&self.path, anchor.file.map(|_| &anchor.place.stat))?;
        let known: Vec<_> = self.files.iter().map(|file| file.place.stat).collect();
        let successors = rotation::successors(&listing, &anchor, &known)?;
        let live = (listing.live.iter())
            .filter(|live| !known.iter().any(|known| known.is_same_file(&live.stat)));
        let room = MAX_FILES.saturating_sub(self.files.len());
        let mut opened = Vec::new();
        for entry in successors.readable.iter().copied().chain(live).take(room) {
            opened.push(OpenFile::new(rotation::open(entry)?, Place::start_of(entry.stat)));
        }
        let Some(first) = opened.first_mut() else { return Ok(()) };

        // An editor or rsync replaces a file by one that has the same lines, and maybe more.
        let is_replaced = anchor.file.is_some()
            && successors.readable.is_empty()
            && listing.find(&anchor.place.stat).is_none()
            && anchor.place.is_distinctive()
            && anchor.place.is_in(&first.file)?;
        if is_replaced {
            first.place = Place { stat: first.place.stat, ..*anchor.place };
            self.files.pop();
        }
        if successors.compressed > 0 {
            self.notices.push(ShipNotice::Compressed { files: successors.compressed });
        }
        self.files.extend(opened);
        self.lost = None;
        Ok(())
    }

    fn read_open_files(&mut self, room: u64) -> Result<Reading, Setback> {
        // The newest is measured first. A line that it has then was written after all that the
        // older ones have when their turn comes.
        for (at, file) in self.files.iter_mut().enumerate().rev() {
            if !file.measure()? {
                return Err(Setback::Truncated(at));
            }
        }
        for at in 0..self.files.len() {
            let (file, later) = self.files[at..].split_first_mut().expect("it is within the files");
            let has_successor = later.iter().any(|later| later.place.stat.size > 0);
            let is_over = (has_successor && file.quiet_for() >= LAST_LINE_WAIT)
                || (!later.is_empty() && is_deleted(file));
            match file.read(room, if is_over { LastLine::End } else { LastLine::Wait })? {
                Found::Truncated => return Err(Setback::Truncated(at)),
                Found::Lines(blocks) => {
                    self.note_split(&blocks);
                    return Ok(Reading::Lines(blocks));
                }
                Found::Nothing if has_successor && file.unread() > 0 => {
                    // A program that never leaves the old file must not hold up the new for good.
                    let since = self.held_since.get_or_insert_with(Instant::now);
                    if since.elapsed() < 2 * LAST_LINE_WAIT {
                        return Ok(Reading::Held);
                    }
                }
                Found::Nothing => {}
            }
        }
        if self.files.iter().rev().skip(1).all(|file| file.unread() == 0) {
            self.held_since = None;
        }
        Ok(Reading::CaughtUp)
    }

    fn replace_truncated(&mut self, at: usize) -> Result<()> {
        let file = self.files.remove(at);
        let later: Vec<_> = self.files[at..].iter().map(|later| later.place).collect();
        self.relocate(at, &file.place, &later).inspect_err(|_| self.files.insert(at, file))
    }

    /// Finds the file of `place`, which the `later` ones follow, and puts it at `at`.
    fn relocate(&mut self, at: usize, place: &Place, later: &[Place]) -> Result<()> {
        if !place.has_file() {
            self.lost = Some(*place);
            return Ok(());
        }
        let locate = || rotation::locate(&Listing::read(&self.path, Some(&place.stat))?, place);
        let located = until_settled(locate)?;
        // A program that has written to a later file is done with this one.
        let was_finished =
            place.offset >= place.stat.size && later.iter().any(|later| later.offset > 0);
        let is_known = |file: &OpenFile| {
            let mut known = self.files.iter().map(|known| &known.place).chain(later);
            known.any(|known| known.stat.is_same_file(&file.place.stat))
        };
        let file = located.file.filter(|file| !is_known(file));
        match (located.was_truncated, &file) {
            _ if was_finished => {}
            (true, _) => self.notices.push(ShipNotice::Truncated { has_copy: file.is_some() }),
            (false, None) => self.notices.push(ShipNotice::OutOfReach),
            (false, Some(_)) => {}
        }
        match file {
            Some(file) => self.files.insert(at, file),
            None if later.is_empty() => self.lost = Some(*place),
            None => {}
        }
        Ok(())
    }

    /// Returns whether that has made room for files that wait to be opened.
    fn close_finished(&mut self) -> bool {
        let was_full = self.files.len() >= MAX_FILES;
        let newest = self.files.pop();
        self.files.retain(|file| file.unread() > 0 || !is_deleted(file));
        while self.files.len() > LINGERING_FILES {
            let finished = self.files.iter().enumerate().filter(|(_, file)| file.unread() == 0);
            let least_alive =
                finished.min_by_key(|(_, file)| (file.place.offset > 0, file.place.stat.modified));
            let Some((at, _)) = least_alive else { break };
            self.files.remove(at);
        }
        self.files.extend(newest);
        was_full && self.files.len() < MAX_FILES
    }

    fn note_split(&mut self, blocks: &Blocks) {
        for block in blocks.iter() {
            let is_cut = !block.ends_with(b"\n");
            if is_cut && !self.is_splitting {
                self.notices.push(ShipNotice::LineSplit);
            }
            self.is_splitting = is_cut;
        }
    }
}

fn is_deleted(file: &OpenFile) -> bool {
    !file.has_name && file.quiet_for() >= DELETED_WAIT
}

fn until_settled<T>(mut search: impl FnMut() -> Result<T, Interruption>) -> Result<T> {
    for _ in 0..ATTEMPTS {
        match search() {
            Ok(found) => return Ok(found),
            Err(Interruption::Failed(error)) => return Err(error),
            Err(Interruption::Renamed) => {}
        }
    }
    Err(Error::new(ErrorKind::Io, "its rotated files keep changing their names"))
}
