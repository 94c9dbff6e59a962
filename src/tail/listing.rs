//! The files around a log, at one moment.

use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirEntryExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, OFlags};

use super::names::{Rank, Rotation, stem};
use super::place::Stat;
use crate::error::{Error, ErrorKind, Result};

/// A directory that is read during a rename may show the file under neither name.
const ATTEMPTS: usize = 8;
const MAX_SUBDIRECTORIES: usize = 256;

pub(super) struct Listing {
    /// The file at the log's own path.
    pub live: Option<Entry>,
    /// The other regular files that have a related name, or an inode that was asked for.
    pub others: Vec<Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub path: PathBuf,
    pub stat: Stat,
    pub rotation: Option<Rotation>,
}

/// Where to look, and for what.
struct Search<'a> {
    /// The log's path, and where that leads if it is a symlink.
    paths: Vec<PathBuf>,
    wanted: Option<&'a Stat>,
}

impl Listing {
    /// If `wanted` is not beside the log, the directories right below are searched for it too.
    pub fn read(log: &Path, wanted: Option<&Stat>) -> Result<Self> {
        let mut paths: Vec<_> = fs::canonicalize(log).into_iter().chain([log.into()]).collect();
        paths.dedup();
        let search = Search { paths, wanted };
        let mut listing = search.list(log)?;
        for _ in 0..ATTEMPTS {
            let earlier = std::mem::replace(&mut listing, search.list(log)?);
            if earlier.names().eq(listing.names()) {
                break;
            }
        }
        Ok(listing)
    }

    pub fn find(&self, wanted: &Stat) -> Option<&Entry> {
        self.live.iter().chain(&self.others).find(|entry| entry.stat.is_same_file(wanted))
    }

    fn names(&self) -> impl Iterator<Item = (&Path, u64)> {
        self.live.iter().chain(&self.others).map(|entry| (&*entry.path, entry.stat.inode))
    }
}

impl Entry {
    /// Orders rotations from the oldest.
    pub fn order(&self) -> (u64, Option<&Rank>) {
        (self.stat.began(), self.rotation.as_ref().map(|rotation| &rotation.rank))
    }

    pub fn is_compressed(&self) -> bool {
        self.rotation.as_ref().is_some_and(|rotation| rotation.is_compressed)
    }

    /// `None` if the name has come to mean another file, or none.
    pub fn open(&self) -> Result<Option<File>> {
        // Without that flag, a FIFO that has taken the name would wait for a writer.
        let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC | OFlags::NOCTTY;
        let open = || {
            let file = File::from(rustix::fs::open(&self.path, flags, Mode::empty())?);
            Ok(Stat::of(&file.metadata()?).is_same_file(&self.stat).then_some(file))
        };
        unless_missing(open()).map(Option::flatten).map_err(Error::io("open", &self.path))
    }
}

impl Search<'_> {
    fn list(&self, log: &Path) -> Result<Listing> {
        let live = stat_live(log)?.map(|stat| Entry { path: log.into(), stat, rotation: None });
        let (mut listing, mut below) = (Listing { live, others: Vec::new() }, Vec::new());
        for directory in self.paths.iter().filter_map(|path| path.parent()) {
            listing.others.extend(self.list_directory(directory, &mut below));
        }
        if let Some(wanted) = self.wanted.filter(|wanted| listing.find(wanted).is_none()) {
            let has_it =
                |entries: &Vec<Entry>| entries.iter().any(|entry| entry.stat.is_same_file(wanted));
            let below = below.iter().take(MAX_SUBDIRECTORIES);
            let found = below.map(|path| self.list_directory(path, &mut Vec::new())).find(has_it);
            listing.others.extend(found.unwrap_or_default());
        }
        let live = listing.live.as_ref().map(|live| live.stat.inode);
        listing.others.retain(|entry| Some(entry.stat.inode) != live);
        listing.others.sort_by(|a, b| (a.stat.inode, &a.path).cmp(&(b.stat.inode, &b.path)));
        listing.others.dedup_by_key(|entry| entry.stat.inode);
        Ok(listing)
    }

    /// A directory that cannot be read counts as empty, since the log itself may still be open to us.
    fn list_directory(&self, directory: &Path, below: &mut Vec<PathBuf>) -> Vec<Entry> {
        let logs = || self.paths.iter().filter_map(|path| Some(path.file_name()?.as_bytes()));
        let mut entries = Vec::new();
        for item in fs::read_dir(directory).into_iter().flatten().flatten() {
            let name = item.file_name();
            let is_related = logs().any(|log| name.as_bytes().starts_with(stem(log)))
                || self.wanted.is_some_and(|wanted| wanted.inode == item.ino());
            if item.file_type().is_ok_and(|kind| kind.is_dir()) {
                below.push(item.path());
            } else if is_related
                && let Some(metadata) = item.metadata().ok().filter(|m| m.is_file())
            {
                let rotation = logs().find_map(|log| Rotation::of(log, name.as_bytes()));
                entries.push(Entry { path: item.path(), stat: Stat::of(&metadata), rotation });
            }
        }
        entries
    }
}

/// `None` if there is nothing at `log`.
pub(super) fn stat_live(log: &Path) -> Result<Option<Stat>> {
    match unless_missing(fs::metadata(log)).map_err(Error::io("open", log))? {
        Some(metadata) if !metadata.is_file() => {
            let advice = "name one file, or use `append --lines` for a pipe";
            let message = format!("{} is not a regular file; {advice}", log.display());
            Err(Error::new(ErrorKind::Refused, message))
        }
        metadata => Ok(metadata.as_ref().map(Stat::of)),
    }
}

fn unless_missing<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
