//! Leaves an address alone after a failed punch.
//!
//! A packet that came too early blocks the way in a Linux router for 30 seconds, and each further one
//! renews that. Dials that are repeated sooner would make every later punch fail too.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::failure::PunchError;
use crate::names::NodeId;

/// After this, the router has forgotten, and a relayed connection is punched again.
pub(super) const FORGOTTEN: Duration = Duration::from_secs(35);
/// Longer, so that this punch comes before any other dial.
const QUIET: Duration = Duration::from_secs(40);
/// A peer may name another's address, so no address is left alone for good.
const BETWEEN_QUIET_TIMES: Duration = Duration::from_secs(30);
const MAX_ADDRESSES: usize = 4096;

#[derive(Default)]
pub(super) struct QuietAddresses(Mutex<HashMap<SocketAddr, Failure>>);

struct Failure {
    at: Instant,
    node: NodeId,
    error: PunchError,
}

impl QuietAddresses {
    pub fn add(&self, address: SocketAddr, node: NodeId, error: PunchError) {
        let mut failures = self.0.lock();
        failures.retain(|_, failure| failure.at.elapsed() < QUIET + BETWEEN_QUIET_TIMES);
        if failures.len() < MAX_ADDRESSES {
            failures.entry(address).or_insert(Failure { at: Instant::now(), node, error });
        }
    }

    /// Why `address` is not to be dialled now, for `node` or for whoever is there.
    pub fn reason(&self, address: SocketAddr, node: Option<NodeId>) -> Option<PunchError> {
        let failures = self.0.lock();
        let failure = failures.get(&address).filter(|failure| failure.at.elapsed() < QUIET)?;
        node.is_none_or(|node| node == failure.node).then_some(failure.error)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::keys::SecretKey;

    #[tokio::test(start_paused = true)]
    async fn a_peer_cannot_keep_an_address_quiet() {
        let (quiet, address) = (QuietAddresses::default(), ([192, 0, 2, 1], 1).into());
        let [node, other] = [1, 2].map(|seed| NodeId(SecretKey::from_seed(&[seed; 32]).key()));
        quiet.add(address, node, PunchError::Silent);
        advance(FORGOTTEN).await;
        quiet.add(address, node, PunchError::Silent);
        assert_eq!(quiet.reason(address, None), Some(PunchError::Silent));
        assert_eq!(quiet.reason(address, Some(other)), None);
        advance(QUIET - FORGOTTEN).await;
        quiet.add(address, node, PunchError::Silent);
        assert_eq!(quiet.reason(address, None), None);
    }
}
