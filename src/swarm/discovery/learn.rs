//! Learns a feed's peers from its other peers, and remembers them.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::sync::mpsc;

use super::reachable::may_dial;
use crate::home::Replica;
use crate::names::{NodeId, PeerAddr};
use crate::net::MAX_PEERS;
use crate::swarm::connections::Introduction;
use crate::swarm::dialler::Dialler;
use crate::swarm::local::LocalNode;
use crate::swarm::upkeep::Upkeep;

pub(crate) struct Discovery {
    local: Arc<LocalNode>,
    dialler: Arc<Dialler>,
    upkeep: Arc<Upkeep>,
}

impl Discovery {
    pub(in crate::swarm) fn start(
        local: Arc<LocalNode>,
        dialler: Arc<Dialler>,
        upkeep: Arc<Upkeep>,
        mut introductions: mpsc::Receiver<Introduction>,
    ) -> Arc<Self> {
        let discovery = Arc::new(Self { local, dialler, upkeep });
        let listener = discovery.clone();
        discovery.local.tasks.spawn(async move {
            while let Some(introduction) = introductions.recv().await {
                listener.handle_introduction(introduction);
            }
        });
        discovery
    }

    /// Dials `peers` for a feed from now on, as far as there is room among those it remembers.
    pub(super) fn learn(&self, replica: &Arc<Replica>, mut peers: Vec<PeerAddr>) {
        let named = self.local.named_peers(replica.settings());
        peers.retain(|peer| !named.iter().any(|named| named.address == peer.address));
        let failed = self.dialler.failed_among(&replica.learned_peers());
        let has_changed = replica.change_learned_peers(|learned| {
            peers.into_iter().for_each(|peer| remember(learned, peer, &failed));
        });
        if has_changed {
            self.dialler.keep_in_touch(replica);
            self.upkeep.wake(replica);
        }
    }

    fn handle_introduction(&self, Introduction { replica, teller, peers }: Introduction) {
        let config = self.local.config();
        if !config.discovery.peer_exchange {
            return;
        }
        let is_welcome = |&(id, address): &(NodeId, SocketAddr)| {
            id != self.local.id
                && config.admits(id)
                && replica.settings().allows(id)
                && may_dial(address, teller)
        };
        let welcome = peers.into_iter().filter(is_welcome);
        let welcome = welcome.map(|(id, address)| PeerAddr::from(address).with_id(id)).collect();
        self.learn(&replica, welcome);
    }
}

/// A newcomer takes a free place, or that of a peer that cannot be reached.
fn remember(learned: &mut Vec<PeerAddr>, peer: PeerAddr, failed: &[PeerAddr]) {
    let is_same =
        |old: &PeerAddr| old.address == peer.address || (old.id.is_some() && old.id == peer.id);
    let place = match learned.iter().position(is_same) {
        Some(same) => Some(same).filter(|&same| failed.contains(&learned[same])),
        None if learned.len() < MAX_PEERS => return learned.push(peer),
        None => learned.iter().position(|old| failed.contains(old)),
    };
    if let Some(place) = place {
        learned[place] = peer;
    }
}
