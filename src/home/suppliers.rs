//! The peers that a copy of a log has had the feed from. One that is away may have kept blocks that
//! the others have given up, so it is waited for.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use super::record::Supplier;
use super::replica::Replica;
use crate::merkle::Time;
use crate::names::NodeId;

const MAX_SUPPLIERS: usize = 16;

pub(crate) struct Suppliers {
    /// The first to be known is first.
    known: Mutex<Vec<Supplier>>,
    /// Counts the readers that follow the feed.
    readers: AtomicUsize,
}

impl Suppliers {
    pub(super) fn new(mut known: Vec<Supplier>) -> Self {
        known.truncate(MAX_SUPPLIERS);
        Self { known: Mutex::new(known), readers: AtomicUsize::new(0) }
    }

    pub fn ids(&self) -> Vec<NodeId> {
        self.known.lock().iter().map(|supplier| supplier.id).collect()
    }

    /// Ends the wait for `id`. Returns whether it is a supplier.
    pub fn note_present(&self, id: NodeId) -> bool {
        let mut known = self.known.lock();
        let Some(supplier) = known.iter_mut().find(|supplier| supplier.id == id) else {
            return false;
        };
        supplier.awaited_since = None;
        true
    }

    /// In a full list, `id` needs the place of one that is `absent`. The newest gives way, since the
    /// writer is likely among the first.
    pub fn add(&self, id: NodeId, absent: &[NodeId]) {
        let mut known = self.known.lock();
        if known.len() >= MAX_SUPPLIERS {
            let Some(place) = known.iter().rposition(|old| absent.contains(&old.id)) else {
                return;
            };
            known.remove(place);
        }
        known.push(Supplier { id, awaited_since: None });
    }

    /// Starts the wait for each of `absent`, unless it has begun. Returns those for which it has
    /// lasted `limit`.
    pub fn wait_for(&self, absent: &[NodeId], now: Time, limit: Duration) -> Vec<NodeId> {
        let mut overdue = Vec::new();
        for supplier in self.known.lock().iter_mut().filter(|known| absent.contains(&known.id)) {
            // The clock may have stepped back.
            let since = supplier.awaited_since.map_or(now, Time).min(now);
            supplier.awaited_since = Some(since.0);
            if since <= now.minus(limit) {
                overdue.push(supplier.id);
            }
        }
        overdue
    }

    pub fn forget(&self, ids: &[NodeId]) {
        self.known.lock().retain(|supplier| !ids.contains(&supplier.id));
    }

    pub fn forget_all(&self) {
        self.known.lock().clear();
    }

    pub fn add_reader(&self) {
        self.readers.fetch_add(1, SeqCst);
    }

    pub fn remove_reader(&self) {
        self.readers.fetch_sub(1, SeqCst);
    }
}

impl Replica {
    /// Whether something here goes through the log in order, and would miss what is skipped.
    pub fn needs_suppliers(&self) -> bool {
        let has_reader = self.suppliers().readers.load(SeqCst) > 0;
        self.is_copy_of_log() && (has_reader || self.has_lasting_reader())
    }

    pub(super) fn suppliers_to_record(&self) -> Vec<Supplier> {
        let known = self.suppliers().known.lock().clone();
        let is_of_use = !known.is_empty() && self.is_copy_of_log() && self.has_lasting_reader();
        if is_of_use { known } else { Vec::new() }
    }

    fn is_copy_of_log(&self) -> bool {
        !self.store().is_writable() && self.is_log()
    }

    fn has_lasting_reader(&self) -> bool {
        self.wants_all_new() || self.settings().read(|record| !record.cursors.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::SecretKey;

    const MINUTE: Duration = Duration::from_secs(60);

    fn node(number: usize) -> NodeId {
        NodeId(SecretKey::from_seed(&[number as u8; 32]).key())
    }

    fn minutes(count: u64) -> Time {
        Time(1_000_000_000 + count * 60_000)
    }

    #[test]
    fn each_absence_has_its_own_wait_which_a_wrong_clock_does_not_stretch() {
        let (suppliers, both) = (Suppliers::new(Vec::new()), [node(1), node(2)]);
        both.into_iter().for_each(|id| suppliers.add(id, &[]));
        assert_eq!(suppliers.wait_for(&both[..1], minutes(0), 5 * MINUTE), []);
        assert_eq!(suppliers.wait_for(&both, minutes(5), 5 * MINUTE), [node(1)]);

        assert!(suppliers.note_present(node(1)));
        assert_eq!(suppliers.wait_for(&both, minutes(1000), 5 * MINUTE), [node(2)]);
        assert_eq!(suppliers.wait_for(&both[..1], minutes(10), 5 * MINUTE), []);
        assert_eq!(suppliers.wait_for(&both[..1], minutes(15), 5 * MINUTE), [node(1)]);
    }

    #[test]
    fn a_crowd_of_passers_by_does_not_displace_the_first_supplier() {
        let suppliers = Suppliers::new(Vec::new());
        (0..100).for_each(|number| suppliers.add(node(number), &suppliers.ids()));
        suppliers.add(node(100), &[]);
        let ids = suppliers.ids();
        assert_eq!((ids.len(), ids[0], ids[MAX_SUPPLIERS - 1]), (MAX_SUPPLIERS, node(0), node(99)));
    }
}
