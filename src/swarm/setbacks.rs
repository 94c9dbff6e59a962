//! Holds off a path that keeps dying young, as on a network that passes only the start of a UDP flow.

use std::time::Duration;

pub(super) const YOUNG: Duration = Duration::from_secs(60);
const FIRST_HOLD: Duration = Duration::from_secs(60);
const LAST_HOLD: Duration = Duration::from_secs(30 * 60);

/// How often in a row the path has fallen silent soon after it was taken.
#[derive(Clone, Copy, Default)]
pub(super) struct Setbacks(u32);

impl Setbacks {
    /// Call this whenever the path has ended, and `is_silent` if that is how.
    pub fn note_end(&mut self, lasted: Duration, is_silent: bool) {
        if lasted >= YOUNG {
            self.0 = 0;
        } else if is_silent {
            self.0 = self.0.saturating_add(1);
        }
    }

    /// How long not to take the path. Once may be chance.
    pub fn hold(self) -> Duration {
        match self.0.checked_sub(2) {
            None => Duration::ZERO,
            Some(more) => LAST_HOLD.min(FIRST_HOLD.saturating_mul(2u32.saturating_pow(more))),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hold_grows_with_each_early_death_and_ends_with_a_long_life() {
        let mut setbacks = Setbacks::default();
        let mut after = |seconds| {
            setbacks.note_end(Duration::from_secs(seconds), seconds < 600);
            setbacks.hold().as_secs()
        };
        assert_eq!([after(9), after(9), after(9)], [0, 60, 120]);
        assert_eq!((0..99).map(|_| after(9)).max(), Some(1800));
        assert_eq!(after(600), 0);
    }
}
