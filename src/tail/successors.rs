//! Finds the rotations that came after the newest known file.

use super::listing::{Entry, Interruption, Listing};
use super::open_file::OpenFile;
use super::place::{FINGERPRINT_BYTES, Place, Stat, repeats};

/// The newest file that is known.
pub(super) struct Anchor<'a> {
    pub place: &'a Place,
    /// `None` if it is beyond reach.
    pub file: Option<&'a OpenFile>,
}

pub(super) struct Search<'a> {
    listing: &'a Listing,
    anchor: &'a Anchor<'a>,
    /// The anchor under the name that it has now, if that is known.
    named: Option<&'a Entry>,
    open: &'a [OpenFile],
}

impl<'a> Search<'a> {
    pub fn new(listing: &'a Listing, anchor: &'a Anchor<'a>, open: &'a [OpenFile]) -> Self {
        let named = listing.others.iter().find(|entry| entry.stat.is_same_file(&anchor.place.stat));
        Self { listing, anchor, named, open }
    }

    /// The files to read next, from the oldest to the live one.
    pub fn unread(&self) -> Result<Vec<&'a Entry>, Interruption> {
        let is_new = |entry: &&Entry| {
            !self.open.iter().any(|open| open.place.stat.is_same_file(&entry.stat))
        };
        let mut unread = Vec::new();
        for entry in self.listing.others.iter().filter(is_new) {
            let is_candidate = !entry.is_compressed() && !self.is_stray(entry);
            if is_candidate && self.is_later(entry) && !self.is_copy(entry)? {
                unread.push(entry);
            }
        }
        unread.sort_by(|a, b| a.order().cmp(&b.order()));
        unread.extend(self.listing.live.iter().filter(is_new));
        Ok(unread)
    }

    /// How many later files can no longer be read. Compressing keeps a file's time.
    pub fn count_compressed(&self) -> Result<usize, Interruption> {
        let last_write = match self.anchor.file {
            Some(open) => Stat::of(&open.file.metadata()?).modified,
            None => self.anchor.place.stat.modified,
        };
        let (listing, compressed) = (self.listing, || self.listing.compressed());
        // One that is being compressed still stands beside its result.
        let has_plain = |entry: &Entry| {
            listing.others.iter().any(|other| other.path == entry.path.with_extension(""))
        };
        let is_lost = |entry: &&Entry| {
            self.is_rotation(entry) && entry.stat.modified > last_write && !has_plain(entry)
        };
        let is_anchor_among_them = self.anchor.file.is_none()
            && self.anchor.place.has_file()
            && !compressed().any(|entry| entry.stat.modified == last_write);
        Ok(compressed().filter(is_lost).count().saturating_sub(is_anchor_among_them.into()))
    }

    fn is_rotation(&self, entry: &Entry) -> bool {
        entry.rotation.as_ref().is_some_and(|rotation| rotation.is_usual)
            || self.has_own_shape(entry)
    }

    fn has_own_shape(&self, entry: &Entry) -> bool {
        self.named.is_some_and(|named| named.is_named_like(entry))
    }

    /// Whether `entry` is an old log that was unpacked, or lies elsewhere than the rotations do.
    fn is_stray(&self, entry: &Entry) -> bool {
        let is_source = |packed: &Entry| {
            packed.path.with_extension("") == entry.path
                && packed.stat.began() <= entry.stat.began()
                && packed.stat.modified < entry.stat.modified
                && packed.stat.modified <= self.anchor.place.stat.modified
        };
        let rotated = self.named.filter(|named| named.rotation.is_some());
        self.listing.compressed().any(is_source)
            || rotated.is_some_and(|rotated| rotated.path.parent() != entry.path.parent())
    }

    /// Birth alone would be fooled by a restore, and the last write by a program that is late.
    fn is_later(&self, entry: &Entry) -> bool {
        let (known, stat) = (&self.anchor.place.stat, &entry.stat);
        let Some(named) = self.named else {
            return self.is_rotation(entry)
                && stat.began() >= known.born
                && stat.modified > known.modified;
        };
        if !self.is_rotation(entry)
            || entry.order() <= named.order()
            || stat.modified < known.modified
        {
            return false;
        }
        // Unless its name puts it next in line, it may be somebody's backup or an old log that was
        // unpacked. A rotation began after the anchor was renamed, and before the live file.
        let is_after_rename = stat.began() >= named.changed || named.changed == named.stat.modified;
        if self.has_own_shape(entry) {
            return entry.order().1 > named.order().1 || is_after_rename;
        }
        let is_before =
            |live: &Entry| live.stat.born < named.stat.born || stat.born <= live.stat.born;
        is_after_rename && self.listing.live.as_ref().is_none_or(is_before)
    }

    /// Whether `entry` only repeats lines that were read, or that the live file still has.
    fn is_copy(&self, entry: &Entry) -> Result<bool, Interruption> {
        let (file, size, place) = (entry.open()?, entry.stat.size, self.anchor.place);
        let live = self.listing.live.as_ref();
        // Only copying makes a rotation that is younger than the live file.
        let is_copied = |live: &&Entry| match live.stat.born {
            0 => size >= FINGERPRINT_BYTES || self.anchor.file.is_none(),
            born => born < entry.stat.born,
        };
        if let Some(live) = live.filter(is_copied).map(Entry::open).transpose()?
            && repeats(&file, size, &live)?
        {
            return Ok(true);
        }
        for open in self.open {
            let is_as_long = size == open.file.metadata()?.len();
            let may_be_original = match self.listing.find(&open.place.stat) {
                // logrotate's `renamecopy` gives a file a passing name, copies it and deletes it.
                Some(Entry { rotation: None, .. }) => true,
                // A backup of a rotation is named in another way, or kept in another place.
                Some(named) => is_as_long && !named.is_named_like(entry),
                None => is_as_long,
            };
            if may_be_original && repeats(&file, size, &open.file)? {
                return Ok(true);
            }
        }
        // More was read from the anchor after it had been copied, and then it was truncated.
        Ok(match self.anchor.file {
            None if size < place.offset.min(FINGERPRINT_BYTES) => {
                live.is_some_and(|live| live.stat.is_same_file(&place.stat))
            }
            None => size < place.offset && place.begins_like(&file)?,
            Some(_) => false,
        })
    }
}
