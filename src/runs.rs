//! Sets of integers, stored as runs.

use std::ops::Range;

use rangemap::RangeSet;

/// A set of block or node indices. Its memory grows with the number of gaps, not of members.
///
/// Empty ranges are accepted everywhere and stand for no members.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Runs(RangeSet<u64>);

impl Runs {
    pub fn insert(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.insert(range);
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.remove(range);
        }
    }

    pub fn insert_all(&mut self, other: &Self) {
        other.iter().for_each(|run| self.insert(run));
    }

    pub fn remove_all(&mut self, other: &Self) {
        other.iter().for_each(|run| self.remove(run));
    }

    /// The members that `other` lacks.
    pub fn without(&self, other: &Self) -> Self {
        self.iter().flat_map(|run| other.gaps(run)).collect()
    }

    /// The members that `other` has too.
    pub fn shared_with(&self, other: &Self) -> Self {
        self.iter().flat_map(|run| other.within(run)).collect()
    }

    /// Removes and returns the first `limit` runs.
    pub fn take_runs(&mut self, limit: usize) -> Self {
        let taken = self.iter().take(limit).collect();
        self.remove_all(&taken);
        taken
    }

    pub fn contains(&self, index: u64) -> bool {
        self.0.contains(&index)
    }

    pub fn covers(&self, range: Range<u64>) -> bool {
        self.gaps(range).next().is_none()
    }

    /// The run that holds `index`.
    pub fn run_at(&self, index: u64) -> Option<Range<u64>> {
        self.0.get(&index).cloned()
    }

    /// The least number that is not a member.
    pub fn first_absent(&self) -> u64 {
        self.run_at(0).map_or(0, |run| run.end)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Range<u64>> + '_ {
        self.0.iter().cloned()
    }

    /// The runs inside `range`, cut to it.
    pub fn within(&self, range: Range<u64>) -> impl DoubleEndedIterator<Item = Range<u64>> + '_ {
        let Range { start, end } = range;
        let runs = (start < end).then(|| self.0.overlapping(start..end));
        runs.into_iter().flatten().map(move |run| run.start.max(start)..run.end.min(end))
    }

    /// The parts of `range` that are not in the set.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> + '_ {
        let (mut start, end) = (range.start, range.end);
        self.within(range)
            .chain(std::iter::once(end..end))
            .map(move |run| std::mem::replace(&mut start, run.end)..run.start)
            .filter(|gap| !gap.is_empty())
    }

    /// The number of members.
    pub fn count(&self) -> u64 {
        self.count_within(0..u64::MAX)
    }

    pub fn count_within(&self, range: Range<u64>) -> u64 {
        self.within(range).map(|run| run.end - run.start).sum()
    }

    pub fn run_count(&self) -> usize {
        self.0.len()
    }

    /// One past the greatest member, or 0.
    pub fn end(&self) -> u64 {
        self.0.last().map_or(0, |run| run.end)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Each run as its distance from the run before, then its length.
    pub fn to_deltas(&self) -> Vec<u64> {
        let mut end = 0;
        self.iter()
            .flat_map(|run| [run.start - std::mem::replace(&mut end, run.end), run.end - run.start])
            .collect()
    }

    /// The inverse of [`Self::to_deltas`]. Fails on half a pair, or a run that passes `limit`.
    pub fn from_deltas(deltas: &[u64], limit: u64) -> Option<Self> {
        let (pairs, []) = deltas.as_chunks() else { return None };
        let mut end = 0u64;
        let runs = pairs.iter().map(|&[distance, length]| {
            let start = end.checked_add(distance)?;
            end = start.checked_add(length).filter(|&end| end <= limit)?;
            Some(start..end)
        });
        runs.collect()
    }
}

impl From<Range<u64>> for Runs {
    fn from(range: Range<u64>) -> Self {
        std::iter::once(range).collect()
    }
}

impl FromIterator<Range<u64>> for Runs {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut runs = Self::default();
        ranges.into_iter().for_each(|range| runs.insert(range));
        runs
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn agrees_with_a_set_of_integers() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut runs, mut model) = (Runs::default(), BTreeSet::new());
        for _ in 0..2000 {
            let range = rng.u64(..60)..rng.u64(..60);
            if rng.bool() {
                runs.insert(range.clone());
                model.extend(range);
            } else {
                runs.remove(range.clone());
                model.retain(|i| !range.contains(i));
            }
            let probe = rng.u64(..64)..rng.u64(..64);
            let (inside, outside): (Vec<_>, Vec<_>) =
                probe.clone().partition(|i| model.contains(i));
            assert_eq!(runs.within(probe.clone()).flatten().collect::<Vec<_>>(), inside);
            assert_eq!(runs.gaps(probe.clone()).flatten().collect::<Vec<_>>(), outside);
            assert_eq!(runs.covers(probe), outside.is_empty());
            assert_eq!(runs.count(), model.len() as u64);
            assert_eq!(Runs::from_deltas(&runs.to_deltas(), 60).as_ref(), Some(&runs));
        }
    }

    #[test]
    fn refuses_absurd_deltas() {
        assert_eq!(Runs::from_deltas(&[1], 10), None);
        assert_eq!(Runs::from_deltas(&[5, 6], 10), None);
        assert_eq!(Runs::from_deltas(&[1, 1, u64::MAX, 1], u64::MAX), None);
    }
}
