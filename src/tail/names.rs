//! Which names are rotations of a log's name.

use std::cmp::Reverse;

const COMPRESSED: [&str; 8] = [".gz", ".xz", ".zst", ".bz2", ".lz4", ".lz", ".zip", ".Z"];
/// A longer number is a date or a time.
const MAX_COUNTER_DIGITS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rotation {
    pub style: Style,
    pub is_compressed: bool,
    pub rank: Rank,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Style {
    /// `app.log.1` or `app.log-20260301`.
    Suffix,
    /// `app.1.log` or `app-2026-03-01.log`. Such a name may just as well be another program's log.
    Infix,
}

/// Orders names from the oldest. It decides between files that were made within one clock tick.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Counter(Reverse<u32>),
    Date(Vec<u8>),
}

impl Rotation {
    /// `None` unless `name` is `log` with a number or a date added.
    pub fn of(log: &[u8], name: &[u8]) -> Option<Self> {
        let plain = COMPRESSED.iter().find_map(|ending| name.strip_suffix(ending.as_bytes()));
        let (is_compressed, name) = (plain.is_some(), plain.unwrap_or(name));
        let infix = || name.strip_prefix(stem(log))?.strip_suffix(&log[stem(log).len()..]);
        let (style, stamp) = match name.strip_prefix(log) {
            Some(stamp) => (Style::Suffix, stamp),
            None => (Style::Infix, infix()?),
        };
        Some(Self { style, is_compressed, rank: Rank::of(stamp)? })
    }
}

impl Rank {
    fn of(stamp: &[u8]) -> Option<Self> {
        let [b'.' | b'-' | b'_', stamp @ ..] = stamp else { return None };
        let is_stamp = |byte: &u8| byte.is_ascii_digit() || b".-_:T".contains(byte);
        if !stamp.first()?.is_ascii_digit() || !stamp.iter().all(is_stamp) {
            return None;
        }
        let counter = str::from_utf8(stamp).ok().filter(|_| stamp.len() <= MAX_COUNTER_DIGITS);
        Some(match counter.and_then(|digits| digits.parse().ok()) {
            Some(counter) => Self::Counter(Reverse(counter)),
            None => Self::Date(stamp.to_vec()),
        })
    }
}

/// What all rotations of `log` begin with.
pub(super) fn stem(log: &[u8]) -> &[u8] {
    let dot = memchr::memrchr(b'.', log).filter(|&at| at > 0);
    &log[..dot.unwrap_or(log.len())]
}
