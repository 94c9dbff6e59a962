//! Finds a remembered file again, and the files that came after it.

use std::cmp::Reverse;
use std::fs::File;

use super::listing::{Entry, Listing};
use super::names::Style;
use super::open_file::OpenFile;
use super::place::{FINGERPRINT_BYTES, Place, Sample, Stat};
use crate::error::Error;

/// Why a search has no result.
pub(super) enum Interruption {
    /// A file was renamed meanwhile, so the search must begin again.
    Renamed,
    Failed(Error),
}

pub(super) struct Located {
    pub file: Option<OpenFile>,
    /// The file itself is there, but no longer has what was read.
    pub was_truncated: bool,
}

/// The newest file that is known.
pub(super) struct Anchor<'a> {
    pub place: &'a Place,
    /// `None` if it is beyond reach.
    pub file: Option<&'a File>,
}

pub(super) struct Successors<'a> {
    /// From the oldest. The live file is not among them.
    pub readable: Vec<&'a Entry>,
    pub compressed: usize,
}

impl<E: Into<Error>> From<E> for Interruption {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// Looks for the file of `place`: itself under any name, or else a copy of it.
pub(super) fn locate(listing: &Listing, place: &Place) -> Result<Located, Interruption> {
    let itself = listing.find(&place.stat);
    if let Some(file) = itself.map(open).transpose()?
        && place.is_in(&file)?
    {
        return Ok(Located { file: Some(OpenFile::new(file, *place)), was_truncated: false });
    }
    let is_candidate = |entry: &&Entry| {
        let is_made_since = place.offset > 0 && entry.stat.modified >= place.stat.modified;
        entry.stat.size >= place.offset && (place.is_distinctive() || is_made_since)
    };
    let live = listing.live.iter().filter(|_| place.is_distinctive());
    let mut candidates: Vec<_> = listing.others.iter().chain(live).filter(is_candidate).collect();
    if place.is_distinctive() {
        candidates.sort_by_key(|entry| Reverse(entry.stat.size));
    } else {
        candidates.retain(|entry| entry.rotation.is_some());
        candidates.sort_by(|a, b| a.order().cmp(&b.order()));
    }
    let mut located = Located { file: None, was_truncated: itself.is_some() };
    for entry in candidates.into_iter().filter(|entry| !entry.is_compressed()) {
        match open(entry) {
            Ok(copy) if place.is_in(&copy)? => {
                located.file = Some(OpenFile::new(copy, Place { stat: entry.stat, ..*place }));
                break;
            }
            // A file that merely has a related name need not be open to us.
            Err(Interruption::Failed(_)) if entry.rotation.is_none() => {}
            Err(interruption) => return Err(interruption),
            Ok(_) => {}
        }
    }
    Ok(located)
}

/// The rotated files that were written after the anchor, other than the `known` ones.
pub(super) fn successors<'a>(
    listing: &'a Listing,
    anchor: &Anchor<'_>,
    known: &[Stat],
) -> Result<Successors<'a>, Interruption> {
    let stat = &anchor.place.stat;
    let named = listing.others.iter().find(|entry| entry.stat.is_same_file(stat));
    let own_style = named.and_then(|entry| Some(entry.rotation.as_ref()?.style));
    let is_rotation = |entry: &&Entry| {
        let style = entry.rotation.as_ref().map(|rotation| rotation.style);
        style.is_some_and(|style| style == Style::Suffix || Some(style) == own_style)
            && !known.iter().any(|known| known.is_same_file(&entry.stat))
    };
    // Birth alone would be fooled by a restore, and the last write by a program that is late.
    let is_later = |entry: &&Entry| match named {
        Some(named) => entry.order() > named.order() && entry.stat.modified >= stat.modified,
        None => entry.stat.began() >= stat.born && entry.stat.modified > stat.modified,
    };
    let later = listing.others.iter().filter(is_rotation).filter(is_later);
    let (compressed, plain): (Vec<_>, Vec<_>) = later.partition(|entry| entry.is_compressed());

    let mut readable = Vec::new();
    for entry in plain {
        if !is_copy(listing, entry, anchor)? {
            readable.push(entry);
        }
    }
    readable.sort_by(|a, b| a.order().cmp(&b.order()));
    // One that is being compressed still stands beside its result. The anchor may be one of them.
    let last_write = named.map_or(stat.modified, |named| named.stat.modified);
    let is_unread = |entry: &&Entry| {
        let plain = entry.path.with_extension("");
        entry.stat.modified > last_write && !listing.others.iter().any(|other| other.path == plain)
    };
    let is_anchor_among_them = named.is_none() && anchor.place.has_file();
    let compressed = compressed.into_iter().filter(is_unread).count();
    Ok(Successors { readable, compressed: compressed.saturating_sub(is_anchor_among_them.into()) })
}

pub(super) fn open(entry: &Entry) -> Result<File, Interruption> {
    entry.open()?.ok_or(Interruption::Renamed)
}

/// Whether `entry` only repeats lines that were read, or that the live file still has.
fn is_copy(listing: &Listing, entry: &Entry, anchor: &Anchor<'_>) -> Result<bool, Interruption> {
    let (file, place, size) = (open(entry)?, anchor.place, entry.stat.size);
    let repeats = |other: &File| {
        let fingerprint = |file| Ok::<_, Error>(Sample::at(file, size)?.map(|s| s.fingerprint()));
        Ok::<_, Error>(fingerprint(&file)? == fingerprint(other)?)
    };
    // Only copying makes a rotation that is younger than the live file.
    let is_copied = |live: &&Entry| match live.stat.born {
        0 => size >= FINGERPRINT_BYTES || live.stat.is_same_file(&place.stat),
        born => born < entry.stat.born,
    };
    let original = listing.live.as_ref().filter(is_copied);
    if let Some(live) = original.map(open).transpose()?
        && repeats(&live)?
    {
        return Ok(true);
    }
    Ok(match anchor.file {
        // It was moved to another file system.
        Some(own) if listing.find(&place.stat).is_none() => {
            size == own.metadata()?.len() && place.is_distinctive() && repeats(own)?
        }
        Some(_) => false,
        // More was read from the file after it had been copied.
        None if size < place.offset.min(FINGERPRINT_BYTES) => {
            listing.live.as_ref().is_some_and(|live| live.stat.is_same_file(&place.stat))
        }
        None => size < place.offset && place.begins_like(&file)?,
    })
}
