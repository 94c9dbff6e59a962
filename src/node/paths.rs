//! What the doctor says of relays, of the NAT, and of punches.

use std::sync::Arc;

use super::finding::{fault, fine};
use crate::report::{Finding, Nat, PeerPath};
use crate::swarm::{RelayLink, RelayState, Swarm};

/// The `relays`, the NAT, and the way to each peer that has begun with a relay.
pub(super) async fn examine_paths(swarm: &Swarm, relays: &[Arc<RelayLink>]) -> Vec<Finding> {
    RelayLink::until_settled(relays).await;
    let mut findings: Vec<_> =
        relays.iter().map(|link| relay_finding(link, &link.states().borrow())).collect();
    let nat = swarm.puncher.nat();
    let is_hidden = !matches!(nat, Nat::None | Nat::Unknown);
    if is_hidden && relays.is_empty() && swarm.local.config().advertise.is_empty() {
        let advice = "for others to reach it, set `relays`, or forward a port and set `advertise`";
        findings.push(fine("nat", format_args!("this host is {nat}; {advice}")));
    } else if is_hidden || (nat == Nat::None && !relays.is_empty()) {
        findings.push(fine("nat", format_args!("this host is {nat}")));
    }
    findings.extend(swarm.sessions.joined().iter().filter_map(|peer| {
        peer.connection.first_relay()?;
        let (subject, address) = (format!("path {}", peer.label()), peer.connection.address());
        Some(match (peer.path(), peer.punch_error.lock().as_ref()) {
            (PeerPath::Direct, _) => fine(subject, format_args!("direct, punched to {address}")),
            (_, None) => {
                fine(subject, format_args!("relayed by {address}; no punch has ended yet"))
            }
            (_, Some(error)) => fine(subject, format_args!("relayed by {address}, since {error}")),
        })
    }));
    findings
}

fn relay_finding(link: &RelayLink, state: &RelayState) -> Finding {
    let subject = format!("relay {}", link.address);
    match state {
        RelayState::Connected(membership) if state.is_settled() => {
            match membership.sighting.seen_at {
                Some(address) => {
                    fine(subject, format_args!("connected; it sees this host at {address}"))
                }
                None => fine(subject, "connected on TCP, since UDP does not get through"),
            }
        }
        RelayState::Away(reason) => fault(subject, reason),
        _ => fault(subject, "does not answer"),
    }
}
