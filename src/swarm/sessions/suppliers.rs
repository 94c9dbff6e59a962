//! Notes which peers supply a log, and tells the scheduler whom to wait for.

use std::collections::HashSet;
use std::sync::Arc;

use tokio::sync::watch;

use super::shared::Sessions;
use super::table::SessionTable;
use crate::home::Replica;
use crate::keys::DiscoveryKey;
use crate::replication::{Awaited, PeerId};

/// Has a feed wait for its absent suppliers while this lives, even without a subscription.
pub(crate) struct InOrder {
    sessions: Arc<Sessions>,
    replica: Arc<Replica>,
}

impl Sessions {
    pub fn read_in_order(self: &Arc<Self>, replica: &Arc<Replica>) -> InOrder {
        replica.add_following_reader();
        self.review_suppliers(replica);
        InOrder { sessions: self.clone(), replica: replica.clone() }
    }

    /// Call this when a feed's suppliers, or its need of them, may have changed.
    pub fn review_suppliers(&self, replica: &Replica) {
        self.change(|table| table.review_suppliers(replica));
    }

    pub fn awaited(&self, feed: DiscoveryKey) -> Option<Awaited> {
        self.lock().scheduler.awaited(feed).cloned()
    }

    /// The feeds for which [`Self::awaited`] has something.
    pub fn awaiting(&self) -> watch::Receiver<HashSet<DiscoveryKey>> {
        self.lock().awaiting.subscribe()
    }
}

impl Drop for InOrder {
    fn drop(&mut self) {
        self.replica.remove_following_reader();
        self.sessions.review_suppliers(&self.replica);
    }
}

impl SessionTable {
    pub(super) fn review_suppliers(&mut self, replica: &Replica) {
        // The same key may have been opened anew since this replica was closed.
        if replica.closing().is_cancelled() {
            return;
        }
        if !self.waits_for_suppliers(replica) {
            *replica.suppliers() = Default::default();
        }
        self.apply_suppliers(replica);
        for peer in self.scheduler.holders(replica.id(), None) {
            self.note_supplier(peer, replica);
        }
    }

    /// A supplier is a peer that has had blocks before us, or that we dial for the feed and that
    /// holds some. So one that only comes to read is none.
    pub(super) fn note_supplier(&mut self, peer: PeerId, replica: &Replica) {
        let feed = replica.id();
        let Some(session) = self.sessions.get(&peer).filter(|_| self.waits_for_suppliers(replica))
        else {
            return;
        };
        let id = session.peer.connection.id();
        if id == self.local.id || replica.suppliers().is_noted(id) {
            return;
        }
        let Some(copy) = self.scheduler.remote_copy(peer, feed) else { return };
        let supplies =
            copy.has_been_ahead || (copy.held > 0 && session.dialled.contains_key(&feed));
        if replica.suppliers().ids().contains(&id) {
            // The replica has yet to hear that the offered blocks are no longer gone.
            let (on_offer, gone) = (self.scheduler.on_offer(peer, feed), replica.gone().get());
            replica.suppliers().note_return(id, &on_offer, &gone);
        } else if supplies {
            replica.suppliers().add(id, &self.scheduler.absent_suppliers(feed));
        } else {
            return;
        }
        self.apply_suppliers(replica);
    }

    fn apply_suppliers(&mut self, replica: &Replica) {
        let suppliers = replica.suppliers().clone();
        let (config, mut ids) = (self.local.config(), suppliers.ids());
        ids.retain(|&id| config.admits(id) && replica.settings().allows(id));
        self.scheduler.set_suppliers(replica.id(), ids, suppliers.given_up_before());
    }

    fn waits_for_suppliers(&self, replica: &Replica) -> bool {
        replica.needs_suppliers() && !self.local.config().network.absent_peer_wait.is_zero()
    }
}
