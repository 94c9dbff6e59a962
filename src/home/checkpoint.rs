//! Brings a feed's files and its record up to what is known in memory.

use super::record::Record;
use super::replica::Replica;
use super::suppliers::Suppliers;
use crate::error::Result;
use crate::feed::IfPinned;
use crate::merkle::Time;

impl Replica {
    pub fn needs_checkpoint(&self) -> bool {
        let (peers, followers) = (self.learned_peers(), self.followers());
        let (suppliers, gone) = (self.suppliers_to_record(), self.gone().get());
        let is_outdated = |record: &Record| {
            record.peers != peers
                || record.followers != followers
                || record.suppliers != suppliers
                || !record.clearing.is_empty()
                || !gone.iter().eq(record.gone.iter().cloned())
        };
        self.store().needs_checkpoint() || self.settings().read(is_outdated)
    }

    /// Makes durable what the feed holds, its damaged and gone blocks, and its peers. Blocking.
    pub fn checkpoint(&self) -> Result<()> {
        // Neither space that cannot be freed nor a mark that cannot be written is a reason to hold
        // back the checkpoint. Both are tried again with the next.
        _ = self.finish_clearing(IfPinned::GiveWay);
        self.restore_header();
        let is_last = self.closing().is_cancelled();
        _ = self.store().close_mark((!is_last).then(Time::now));
        let is_appended_to = self.store().relies_on_redo();
        let checkpointed = self.store().checkpoint();
        if !is_appended_to || is_last || checkpointed.is_err() {
            _ = self.store().free_redo();
        }
        checkpointed?;
        let suppliers = self.suppliers_to_record();
        self.settings().update(|record| {
            record.damaged = self.damaged().iter().collect();
            record.gone = self.gone().get().iter().collect();
            record.peers = self.learned_peers();
            record.followers = self.followers();
            record.suppliers = suppliers;
        })
    }

    fn suppliers_to_record(&self) -> Suppliers {
        let suppliers = self.suppliers().clone();
        if !suppliers.is_empty() && self.keeps_suppliers() {
            suppliers
        } else {
            Suppliers::default()
        }
    }
}
