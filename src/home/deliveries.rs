//! How far each subscriber has said that it has stored a feed.

use parking_lot::Mutex;

use crate::names::NodeId;

const MAX_PEERS: usize = 64;

/// It outlasts connections, so replicas need not be connected at the same time. After a restart it
/// is empty, and nothing expires until they have reported again.
#[derive(Default)]
pub(crate) struct Deliveries(Mutex<Vec<(NodeId, u64)>>);

impl Deliveries {
    /// The latest report counts, also if it is the lower: the peer may have lost its disk.
    pub fn report(&self, peer: NodeId, delivered: u64) {
        let mut reports = self.0.lock();
        reports.retain(|(other, _)| *other != peer);
        if delivered > 0 {
            let place = reports.partition_point(|(_, other)| *other > delivered);
            reports.insert(place, (peer, delivered));
            reports.truncate(MAX_PEERS);
        }
    }

    /// The blocks below this have reached `count` peers.
    pub fn reached_by(&self, count: usize) -> u64 {
        let Some(last) = count.checked_sub(1) else { return u64::MAX };
        self.0.lock().get(last).map_or(0, |(_, delivered)| *delivered)
    }
}
