//! How much to have in flight to one peer, from how fast it answers.

use std::ops::RangeInclusive;
use std::time::Duration;

const MAX_REQUEST: u64 = 1 << 20;
const FIRST_WINDOW: u64 = 4 << 20;
const MIN_WINDOW: u64 = 64 << 10;
/// What is in flight is in memory, so only a long path gets a large window: enough for
/// `TOP_RATE`, in bytes a second.
const CEILING: RangeInclusive<u64> = 8 << 20..=32 << 20;
const TOP_RATE: f64 = 300e6;
/// How long an answer may take beyond twice the quickest, before it counts as having queued.
const QUEUE: Duration = Duration::from_millis(200);
const MAX_TARGET: Duration = Duration::from_millis(1500);

/// The window grows while answers come without queueing, and shrinks when they do not. So it
/// settles at the peer's speed times a fixed delay, and peers share work by their speed.
#[derive(Debug)]
pub(super) struct Pace {
    pub window: u64,
    quickest: Option<Duration>,
    usual: Option<Duration>,
}

impl Pace {
    pub fn request_size(&self) -> u64 {
        MAX_REQUEST.min(self.window / 2)
    }

    /// How long another peer may sit on a request before this one, being idle, is asked as well.
    pub fn patience(&self) -> Duration {
        2 * self.usual.unwrap_or(QUEUE) + QUEUE / 2
    }

    pub fn answered(&mut self, bytes: u64, took: Duration) {
        let quickest =
            *self.quickest.insert(self.quickest.map_or(took, |quickest| quickest.min(took)));
        self.usual = Some(self.usual.map_or(took, |usual| (usual * 3 + took) / 4));
        let ceiling = (TOP_RATE * quickest.as_secs_f64()) as u64;
        let ceiling = ceiling.clamp(*CEILING.start(), *CEILING.end());
        self.window = if took <= MAX_TARGET.min(2 * quickest + QUEUE) {
            ceiling.min(self.window + bytes)
        } else {
            MIN_WINDOW.max(self.window.saturating_sub(bytes / 2))
        };
    }

    /// A request became overdue, or another peer was quicker with it.
    pub fn fell_behind(&mut self) {
        self.window = MIN_WINDOW.max(self.window / 2);
    }
}

impl Default for Pace {
    fn default() -> Self {
        Self { window: FIRST_WINDOW, quickest: None, usual: None }
    }
}
