//! Which names are rotations of a log's name.

use std::cmp::Reverse;

const COMPRESSED: [&str; 8] = [".gz", ".xz", ".zst", ".bz2", ".lz4", ".lz", ".zip", ".Z"];
/// A longer number is a date or a time.
const MAX_COUNTER_DIGITS: usize = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Rotation {
    /// Named like `app.log.1` or `app.log-20260301`. A name like `app-2.log` may just as well be
    /// another program's log, and counts only once the log is seen to be rotated that way.
    pub is_usual: bool,
    pub is_compressed: bool,
    /// The name with a `#` for a counter or an `@` for each part of a date, and without the ending
    /// of its compression.
    pub shape: Vec<u8>,
    pub rank: Rank,
}

/// Orders the names of one shape from the oldest, as logrotate does.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Counter(Reverse<u32>),
    Date(Vec<u8>),
}

impl Rotation {
    /// `None` unless `name` is `log` with something added that has a number in it.
    pub fn of(log: &[u8], name: &[u8]) -> Option<Self> {
        let plain = COMPRESSED.iter().find_map(|ending| name.strip_suffix(ending.as_bytes()));
        let (is_compressed, name) = (plain.is_some(), plain.unwrap_or(name));
        let infix = || name.strip_prefix(stem(log))?.strip_suffix(&log[stem(log).len()..]);
        let suffix = name.strip_prefix(log);
        let added = suffix.or_else(|| infix().filter(|infix| is_stamp(infix)))?;

        let digits: Vec<_> = added.iter().copied().filter(u8::is_ascii_digit).collect();
        let rank = match digits.len() {
            ..=MAX_COUNTER_DIGITS => {
                Rank::Counter(Reverse(str::from_utf8(&digits).ok()?.parse().ok()?))
            }
            _ => Rank::Date(digits),
        };
        let number = if matches!(rank, Rank::Counter(_)) { b'#' } else { b'@' };
        let mut shape: Vec<_> =
            name.iter().map(|&byte| if byte.is_ascii_digit() { number } else { byte }).collect();
        shape.dedup_by(|a, b| (*a, *b) == (number, number));
        Some(Self { is_usual: suffix.is_some_and(is_stamp), is_compressed, shape, rank })
    }
}

/// What all rotations of `log` begin with.
pub(super) fn stem(log: &[u8]) -> &[u8] {
    let dot = memchr::memrchr(b'.', log).filter(|&at| at > 0);
    &log[..dot.unwrap_or(log.len())]
}

/// Whether `text` is a separator, and then only a number or a date.
fn is_stamp(text: &[u8]) -> bool {
    let [b'.' | b'-' | b'_', b'0'..=b'9', rest @ ..] = text else { return false };
    rest.iter().all(|byte| byte.is_ascii_digit() || b".-_:T".contains(byte))
}
