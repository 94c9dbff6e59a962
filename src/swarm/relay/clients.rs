//! Who is connected to this node's relay. No I/O.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;

use tokio::sync::SetOnce;

use crate::names::NodeId;
use crate::net::Limiter;
use crate::net::relay::{Outbox, RawId, Refusal, Remote};

/// One process may come by several names and ports, and may leave dead streams behind.
const MAX_STREAMS_OF_A_NODE: usize = 4;

/// One stream of a client.
pub(super) struct Client {
    pub id: NodeId,
    pub instance: u64,
    pub remote: Remote,
    pub outbox: Outbox,
    pub limiter: Limiter,
    /// Set to end the stream.
    pub dismissal: SetOnce<Refusal>,
}

#[derive(Default)]
pub(super) struct Clients {
    /// The newest stream is last, and gets the node's packets.
    by_id: HashMap<RawId, Vec<Arc<Client>>>,
    count: usize,
}

impl Clients {
    pub fn count(&self) -> usize {
        self.count
    }

    pub fn all(&self) -> impl Iterator<Item = &Arc<Client>> {
        self.by_id.values().flatten()
    }

    pub fn receiver(&self, id: RawId) -> Option<Arc<Client>> {
        self.by_id.get(&id)?.last().cloned()
    }

    /// A restarted node takes the place of its old streams.
    pub fn add(&mut self, client: &Arc<Client>, limit: usize) -> Result<(), Refusal> {
        let earlier = self.by_id.get(&client.id.into()).cloned().unwrap_or_default();
        for (newer, old) in earlier.iter().rev().enumerate() {
            if old.instance != client.instance {
                self.dismiss(old, Refusal::Replaced);
            } else if newer + 1 >= MAX_STREAMS_OF_A_NODE {
                self.dismiss(old, Refusal::Other);
            }
        }
        if self.count >= limit {
            let victim = self.make_room_for(client).ok_or(Refusal::Full)?;
            self.dismiss(&victim, Refusal::Full);
        }
        self.by_id.entry(client.id.into()).or_default().push(client.clone());
        self.count += 1;
        Ok(())
    }

    pub fn dismiss(&mut self, client: &Arc<Client>, reason: Refusal) {
        _ = client.dismissal.set(reason);
        self.remove(client);
    }

    pub fn remove(&mut self, client: &Arc<Client>) {
        let Some(streams) = self.by_id.get_mut(&client.id.into()) else { return };
        self.count -= streams.extract_if(.., |other| Arc::ptr_eq(other, client)).count();
        if streams.is_empty() {
            self.by_id.remove(&client.id.into());
        }
    }

    /// A client of the host that has the most, if to drop it would be fairer than to refuse.
    fn make_room_for(&self, newcomer: &Client) -> Option<Arc<Client>> {
        let mut crowds = HashMap::<IpAddr, Vec<&Arc<Client>>>::new();
        self.all().for_each(|client| crowds.entry(host_of(client)).or_default().push(client));
        let own_crowd = crowds.get(&host_of(newcomer)).map_or(0, Vec::len);
        let largest = crowds.into_values().max_by_key(Vec::len)?;
        (largest.len() > own_crowd + 1).then(|| largest[0].clone())
    }
}

/// An IPv6 host has a whole /64.
fn host_of(client: &Client) -> IpAddr {
    match client.remote.address().ip() {
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() >> 64 << 64).into(),
        ip => ip,
    }
}
