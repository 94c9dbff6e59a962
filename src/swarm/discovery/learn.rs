//! Learns a feed's peers from its other peers, and remembers them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, mpsc};

use crate::home::Replica;
use crate::names::PeerAddr;
use crate::net::{ListedPeer, MAX_PEERS};
use crate::swarm::connections::Introduction;
use crate::swarm::dialler::Dialler;
use crate::swarm::local::LocalNode;
use crate::swarm::reachable::may_dial;
use crate::swarm::upkeep::Upkeep;

const BETWEEN_CLONE_CHECKS: Duration = Duration::from_secs(5);

pub(crate) struct Discovery {
    local: Arc<LocalNode>,
    dialler: Arc<Dialler>,
    upkeep: Arc<Upkeep>,
    /// Taken while an address is dialled that is said to have our own identity.
    clone_check: Arc<Semaphore>,
}

impl Discovery {
    pub(in crate::swarm) fn start(
        local: Arc<LocalNode>,
        dialler: Arc<Dialler>,
        upkeep: Arc<Upkeep>,
        mut introductions: mpsc::Receiver<Introduction>,
    ) -> Arc<Self> {
        let discovery =
            Arc::new(Self { local, dialler, upkeep, clone_check: Semaphore::new(1).into() });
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
        self.change(replica, |learned| {
            peers.into_iter().for_each(|peer| remember(learned, peer, &failed));
        });
    }

    /// Forgets the nameless peers at `addresses`.
    pub(super) fn forget(&self, replica: &Arc<Replica>, addresses: &[SocketAddr]) {
        let is_there =
            |peer: &PeerAddr| peer.address.literal().is_some_and(|at| addresses.contains(&at));
        self.change(replica, |learned| learned.retain(|peer| peer.id.is_some() || !is_there(peer)));
    }

    fn change(&self, replica: &Arc<Replica>, change: impl FnOnce(&mut Vec<PeerAddr>)) {
        if replica.change_learned_peers(change) {
            self.dialler.keep_in_touch(replica);
            self.upkeep.wake(replica);
        }
    }

    fn handle_introduction(&self, Introduction { replica, teller, peers }: Introduction) {
        let config = self.local.config();
        if !config.discovery.peer_exchange {
            return;
        }
        let mut welcome = Vec::new();
        for ListedPeer { id, address, .. } in
            peers.into_iter().filter(|it| may_dial(it.address, teller))
        {
            let peer = PeerAddr::from(address).with_id(id);
            if id == self.local.id {
                self.check_for_clone(peer);
            } else if config.admits(id) && replica.settings().allows(id) {
                welcome.push(peer);
            }
        }
        self.learn(&replica, welcome);
    }

    /// A peer knows our identity at `address`. If another process answers there, its session
    /// reports that. It may as well be this node, or where this node was before a restart.
    fn check_for_clone(&self, address: PeerAddr) {
        let Ok(turn) = self.clone_check.clone().try_acquire_owned() else { return };
        let dialler = self.dialler.clone();
        self.local.tasks.spawn(async move {
            let _turn = turn;
            _ = dialler.reach(&address).await;
            tokio::time::sleep(BETWEEN_CLONE_CHECKS).await;
        });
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
