//! Which permissions a checkout gives.

use std::fs;

use crate::trees::directory::Item;

pub(super) const READ: u16 = 0o4;
pub(super) const SEARCH: u16 = 0o1;
pub(super) const OWNER_READ: u16 = 0o400;
pub(super) const OWNER_WRITE: u16 = 0o200;
pub(super) const SETGID: u16 = 0o2000;
pub(super) const STICKY: u16 = 0o1000;
const USUAL_UMASK: u16 = 0o022;

/// The permissions that a checkout has given to a path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Grant {
    /// What the version asked for.
    pub wanted: u16,
    /// What someone has taken away here, and later versions do not give back. That can be the
    /// right to delete the files of others, by the sticky bit.
    pub withheld: u16,
}

#[derive(Clone, Copy)]
pub(crate) struct Umask(u16);

impl Grant {
    pub fn mode(self) -> u16 {
        self.wanted & !(self.withheld & 0o777) | self.withheld & STICKY
    }

    /// The same grant, now that the path is found with the mode `actual`.
    pub fn found_as(self, actual: u16) -> Self {
        let taken = (self.withheld | self.wanted) & !actual;
        // Whoever may no longer read does not gain another right later either.
        let rights = (taken | classes_with(taken, READ)) & !actual & 0o777;
        Self { withheld: rights | actual & STICKY & (self.withheld | !self.wanted), ..self }
    }
}

impl Umask {
    /// The system call would change it for a moment, for every thread.
    pub fn of_this_process() -> Self {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let field = status.lines().find_map(|line| line.strip_prefix("Umask:"));
        Self(field.and_then(|mask| u16::from_str_radix(mask.trim(), 8).ok()).unwrap_or(USUAL_UMASK))
    }

    /// Whether a new file would lack some of `mode`.
    pub fn masks(self, mode: u16) -> bool {
        mode & self.0 != 0
    }

    /// Whether this process could not use the directories that it makes.
    pub fn locks_out(self) -> bool {
        self.masks(0o700) && !rustix::process::geteuid().is_root()
    }

    /// Never setuid or setgid. A stored mode is kept as it is, except that those whom the umask
    /// keeps from reading get nothing. Format 1 has no modes, and gets those of a new file.
    pub(super) fn grant_for(self, item: &Item, withheld: u16) -> Grant {
        let wanted = match (item, item.mode()) {
            (Item::Symlink(_), _) => return Grant::default(),
            // A checkout must be able to look into it.
            (Item::Directory(_), Some(mode)) => mode & (0o777 | STICKY) | 0o500,
            (Item::File(_), Some(mode)) => mode & 0o777,
            (Item::File(file), None) if !file.entry.executable => 0o666 & !self.0,
            (_, None) => 0o777 & !self.0,
        };
        let kept = if matches!(item, Item::Directory(_)) { withheld } else { withheld & 0o777 };
        Grant { wanted, withheld: kept | classes_with(self.0, READ) }
    }
}

/// All rights of the group and of others, as far as they have `right` in `bits`.
pub(super) fn classes_with(bits: u16, right: u16) -> u16 {
    let shifts = [0, 3].into_iter().filter(|shift| bits & (right << shift) != 0);
    shifts.map(|shift| 0o7 << shift).sum()
}
