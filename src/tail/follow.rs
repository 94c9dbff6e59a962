//! Reads a log's files in order: those that were rotated, and then the live one.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::ShipNotice;
use super::files::Files;
use super::listing::stat_live;
use super::open_file::{Found, LastLine, OpenFile};
use super::place::Place;
use crate::error::{Error, Result};
use crate::merkle::Blocks;

/// How long a rotated file's last line may take to get its end, once a later file has lines.
const LAST_LINE_WAIT: Duration = Duration::from_secs(1);
/// How often one read begins again because the files have changed.
const ATTEMPTS: usize = 8;

pub(crate) struct Tail {
    files: Files,
    /// Since when later files have waited for the end of a line.
    held_since: Option<Instant>,
    is_splitting: bool,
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
        Ok(Self { files: Files::resume(path, places)?, held_since: None, is_splitting: false })
    }

    /// What to resume from, to get the lines after those that were handed out.
    pub fn places(&self) -> Vec<Place> {
        self.files.places()
    }

    /// Whether resuming from `places` would begin in other files or at other offsets than now.
    pub fn has_moved_from(&self, places: &[Place]) -> bool {
        let outline = |place: &Place| (place.stat.inode, place.offset);
        !self.places().iter().map(outline).eq(places.iter().map(outline))
    }

    pub fn take_notices(&mut self) -> Vec<ShipNotice> {
        std::mem::take(&mut self.files.notices)
    }

    /// Whether there was nothing at the path at the last look.
    pub fn is_missing(&self) -> bool {
        self.files.is_missing
    }

    pub fn has_files(&self) -> bool {
        !self.files.open.is_empty()
    }

    /// False if the last read has reached the end of the live file, or of its last whole line.
    pub fn may_have_more(&self) -> bool {
        let is_at_end = self.files.open.last().is_some_and(|newest| newest.is_at_end);
        !is_at_end || !self.files.is_complete || self.files.is_missing
    }

    /// The bytes that were unread at the last look. `None` while more files wait to be opened.
    pub fn unread(&self) -> Option<u64> {
        self.files.is_complete.then(|| self.files.open.iter().map(OpenFile::unread).sum())
    }

    /// Opens the files that have come since the newest one, so that they stay within reach.
    pub fn discover(&mut self) -> Result<()> {
        self.files.discover()
    }

    /// The next lines, up to about `room` bytes of disk space.
    pub fn read(&mut self, room: u64) -> Result<Reading> {
        for _ in 0..ATTEMPTS {
            // A file that cannot be opened does not hold up those that are open.
            let discovered = self.discover();
            let reading = match self.read_open_files(room) {
                Ok(reading) => reading,
                Err(Setback::Failed(error)) => {
                    return Err(Error::io("read", &self.files.path)(error));
                }
                Err(Setback::Truncated(at)) => {
                    self.files.replace_truncated(at)?;
                    continue;
                }
            };
            self.files.close_finished();
            match reading {
                Reading::CaughtUp if !self.files.is_complete => discovered?,
                reading => return Ok(reading),
            }
        }
        Ok(Reading::Held)
    }

    fn read_open_files(&mut self, room: u64) -> Result<Reading, Setback> {
        // The newest is measured first. A line that it has then was written after all that the
        // older ones have when their turn comes.
        for (at, file) in self.files.open.iter_mut().enumerate().rev() {
            if !file.measure()? {
                return Err(Setback::Truncated(at));
            }
        }
        for at in 0..self.files.open.len() {
            let is_abandoned = self.files.is_abandoned(at);
            let has_successor = self.files.has_successor(at);
            let file = &mut self.files.open[at];
            let is_over = is_abandoned || (has_successor && file.quiet_for() >= LAST_LINE_WAIT);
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
            if at + 2 == self.files.open.len() && self.are_older_files_read() {
                self.held_since = None;
            }
        }
        Ok(Reading::CaughtUp)
    }

    fn are_older_files_read(&self) -> bool {
        self.files.open.iter().rev().skip(1).all(|file| file.unread() == 0)
    }

    fn note_split(&mut self, blocks: &Blocks) {
        for block in blocks.iter() {
            let is_cut = !block.ends_with(b"\n");
            if is_cut && !self.is_splitting {
                self.files.notices.push(ShipNotice::LineSplit);
            }
            self.is_splitting = is_cut;
        }
    }
}

/// The places to resume `path` from, which has reached its `own`. The same file may have been
/// shipped further under other names, each of which has its places in `others`.
pub(crate) fn furthest(path: &Path, mut own: Vec<Place>, others: &[Vec<Place>]) -> Vec<Place> {
    let Ok(Some(live)) = stat_live(path) else { return own };
    let in_live =
        |places: &[Place]| places.iter().find(|place| place.stat.is_same_file(&live)).copied();
    let progress =
        |places: &[Place]| in_live(places).map(|place| (place.stat.modified, place.offset));
    let ahead = others.iter().filter(|other| progress(other) > progress(&own));
    let Some(other) = ahead.max_by_key(|other| progress(other)) else { return own };
    own.retain(Place::has_file);
    let has_followed =
        |ours: &Place| other.iter().any(|theirs| theirs.stat.is_same_file(&ours.stat));
    if own.last().is_none_or(has_followed) {
        return other.clone();
    }
    own.into_iter().chain(in_live(other)).collect()
}
