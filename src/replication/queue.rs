//! A first-in, first-out queue without repeats.

use std::collections::{BTreeSet, VecDeque};

#[derive(Debug)]
pub(super) struct UniqueQueue<T> {
    order: VecDeque<T>,
    members: BTreeSet<T>,
}

impl<T: Copy + Ord> UniqueQueue<T> {
    /// Returns whether `item` was not queued already.
    pub fn push(&mut self, item: T) -> bool {
        let is_new = self.members.insert(item);
        if is_new {
            self.order.push_back(item);
        }
        is_new
    }

    pub fn pop(&mut self) -> Option<T> {
        self.order.pop_front().inspect(|item| _ = self.members.remove(item))
    }
}

impl<T> Default for UniqueQueue<T> {
    fn default() -> Self {
        Self { order: VecDeque::new(), members: BTreeSet::new() }
    }
}
