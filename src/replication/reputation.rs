//! Shuts out peers that keep sending what does not verify.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

/// How long a peer is shut out, and how long a fault is held against it.
pub(crate) const BAN: Duration = Duration::from_secs(300);
const MAX_FAULTS: u32 = 3;
/// Identities cost nothing, so the list of offenders has a limit. The oldest goes first.
const MAX_OFFENDERS: usize = 4096;

#[derive(Debug)]
pub(crate) struct Reputation<Id>(BTreeMap<Id, Offender>);

#[derive(Debug)]
struct Offender {
    faults: u32,
    last: Instant,
}

impl<Id: Copy + Ord> Reputation<Id> {
    /// Records a wrong answer to a question from time `asked`. Returns whether `id` is shut out.
    ///
    /// Questions that were in flight at the last fault do not count: an honest peer with a bad
    /// disk could not know of the damage when it answered them.
    pub fn record_fault(&mut self, id: Id, asked: Instant, now: Instant) -> bool {
        match self.0.get_mut(&id).filter(|offender| now < offender.last + BAN) {
            Some(offender) if asked < offender.last => {}
            Some(offender) => *offender = Offender { faults: offender.faults + 1, last: now },
            None => _ = self.0.insert(id, Offender { faults: 1, last: now }),
        }
        if self.0.len() > MAX_OFFENDERS {
            let oldest = self.0.iter().min_by_key(|(_, offender)| offender.last).map(|(&id, _)| id);
            if let Some(id) = oldest {
                self.0.remove(&id);
            }
        }
        self.is_shut_out(id, now)
    }

    pub fn is_shut_out(&self, id: Id, now: Instant) -> bool {
        self.0
            .get(&id)
            .is_some_and(|offender| offender.faults >= MAX_FAULTS && now < offender.last + BAN)
    }
}

impl<Id> Default for Reputation<Id> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}
