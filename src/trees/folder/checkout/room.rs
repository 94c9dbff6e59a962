//! Works out whether a checkout fits on its disk, before anything is written.

use super::plan::{Plan, Write};
use crate::trees::folder::local::{Local, LocalDir};

const DISK_BLOCK: u64 = 4096;
/// The home may be on the same disk, and its index grows by about this much for each file.
const INDEX_BYTES: u64 = 256;

/// A write, with the bytes that it has outside of holes.
#[derive(Clone, Copy)]
pub(super) struct Load<'a> {
    pub write: &'a Write,
    pub data: u64,
}

/// When each write has room, if every file needs that beside the one that it replaces.
#[derive(Default)]
pub(super) struct Schedule<'a> {
    pub before_removals: Vec<Load<'a>>,
    pub after_removals: Vec<Load<'a>>,
    pub never: Vec<Load<'a>>,
}

impl Load<'_> {
    pub fn need(&self) -> u64 {
        self.data.next_multiple_of(DISK_BLOCK).saturating_add(INDEX_BYTES)
    }
}

impl<'a> Schedule<'a> {
    /// Counts on the plan's removals only if everything fits with them.
    pub fn new(writes: &[Load<'a>], plan: &Plan, free: u64) -> Self {
        let mut free = plan
            .in_the_way
            .iter()
            .map(|removal| freed(&removal.found))
            .fold(free, u64::saturating_add);
        let (before_removals, waiting) = take_fitting(writes.into(), &mut free);
        let mut free = plan
            .removals
            .iter()
            .map(|removal| freed(&removal.found))
            .fold(free, u64::saturating_add);
        match take_fitting(waiting.clone(), &mut free) {
            (after_removals, never) if never.is_empty() => {
                Self { before_removals, after_removals, never }
            }
            _ => Self { before_removals, after_removals: Vec::new(), never: waiting },
        }
    }
}

/// Splits `writes` into those that fit one after the other, and the rest.
fn take_fitting<'a>(writes: Vec<Load<'a>>, free: &mut u64) -> (Vec<Load<'a>>, Vec<Load<'a>>) {
    let mut fits = |load: &Load<'_>| {
        let Some(rest) = free.checked_sub(load.need()) else { return false };
        *free = rest.saturating_add(load.write.replaces.as_deref().map_or(0, freed));
        true
    };
    let (mut fitting, waiting): (Vec<_>, Vec<_>) = writes.into_iter().partition(&mut fits);
    // Files that shrink may have made room for one that came before them.
    let (later, rest): (Vec<_>, Vec<_>) = waiting.into_iter().partition(fits);
    fitting.extend(later);
    (fitting, rest)
}

fn freed(found: &Local) -> u64 {
    match found {
        Local::File(stamp) if !stamp.has_other_names => stamp.size.next_multiple_of(DISK_BLOCK),
        _ => 0,
    }
}

/// The bytes that this process may still write. A file system that does not tell has no limit.
pub(super) fn free_space(root: &LocalDir) -> u64 {
    let disk = rustix::fs::fstatvfs(root).ok().filter(|disk| disk.f_blocks > 0);
    disk.map_or(u64::MAX, |disk| {
        let blocks =
            if rustix::process::geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
        blocks.saturating_mul(disk.f_frsize)
    })
}
