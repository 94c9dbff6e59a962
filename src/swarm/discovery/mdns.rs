//! Announces this node by multicast DNS, and lists the others that do so.
//!
//! The announcement has a port and a name that is random for each start. It has no identity, no host
//! name and nothing about feeds.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;

use mdns_sd::{IfKind, ResolvedService, ServiceDaemon, ServiceEvent, ServiceInfo};
use tokio::sync::watch;

use crate::keys::random;
use crate::net::Scope;
use crate::swarm::local::LocalNode;
use crate::swarm::reachable::may_dial;

const SERVICE: &str = "_feedmesh._udp.local.";
const MAX_NODES: usize = 256;
const MAX_ADDRESSES: usize = 4;

/// The addresses of each other node, by the name that it announces.
pub(super) type Neighbours = BTreeMap<String, Vec<SocketAddr>>;

/// Stops the library's thread when it is dropped.
struct Responder(ServiceDaemon);

/// Goes on until the node stops.
pub(super) fn start(local: &Arc<LocalNode>) -> mdns_sd::Result<watch::Receiver<Neighbours>> {
    let (responder, listener) = (Responder(ServiceDaemon::new()?), local.endpoint.local_addr());
    let bound = listener.map(|listener| listener.ip()).filter(|ip| !ip.is_unspecified());
    if let Some(ip) = bound {
        responder.0.disable_interface(IfKind::All)?;
        responder.0.enable_interface(IfKind::Addr(ip))?;
    }
    let name = hex::encode(random::<8>());
    if let Some(listener) = listener {
        let (host, no_text) = (format!("{name}.local."), HashMap::new());
        let mut service = ServiceInfo::new(SERVICE, &name, &host, (), listener.port(), no_text)?;
        // A random name needs no search for others that have it.
        service.set_requires_probe(false);
        responder.0.register(service.enable_addr_auto())?;
    }
    let events = responder.0.browse(SERVICE)?;
    let (sender, neighbours) = watch::channel(Neighbours::new());
    let is_local = bound.is_some_and(|ip| ip.is_loopback());
    let scope = if is_local { Scope::Host } else { Scope::Private };
    local.tasks.spawn(async move {
        let _responder = responder;
        while let Ok(event) = events.recv_async().await {
            sender.send_if_modified(|neighbours| match event {
                ServiceEvent::ServiceResolved(service) if !service.fullname.starts_with(&name) => {
                    add(neighbours, &service, scope)
                }
                ServiceEvent::ServiceRemoved(_, name) => neighbours.remove(&name).is_some(),
                _ => false,
            });
        }
    });
    Ok(neighbours)
}

/// Returns whether that has changed anything.
fn add(neighbours: &mut Neighbours, service: &ResolvedService, scope: Scope) -> bool {
    let named = service.addresses.iter().map(|ip| SocketAddr::new(ip.to_ip_addr(), service.port));
    let mut addresses: Vec<_> = named.filter(|&address| may_dial(address, scope)).collect();
    addresses.sort();
    addresses.dedup();
    addresses.truncate(MAX_ADDRESSES);
    if addresses.is_empty() {
        return false;
    }
    // Killed nodes stay listed for a while, and must not keep a new one out.
    neighbours.retain(|name, old| *name == service.fullname || *old != addresses);
    let has_room = neighbours.len() < MAX_NODES || neighbours.contains_key(&service.fullname);
    has_room && neighbours.insert(service.fullname.clone(), addresses.clone()) != Some(addresses)
}

impl Drop for Responder {
    fn drop(&mut self) {
        _ = self.0.shutdown();
    }
}
