//! Opens both sides' NATs before either side's packets reach the other's.
//!
//! A Linux router remembers a packet that comes unasked. When the host behind it then sends to the
//! same address, the router gives it another port, which nobody knows. So each side first sends
//! packets that pass its own NATs and die on the way. Neither knows how many routers that takes, so
//! they take turns, one router farther each time. The side that is farther from the relay goes first,
//! since it may have more NATs to pass.

use std::cmp::Ordering;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::attempt::{Attempt, Role};
use super::failure::PunchError;
use crate::net::{Endpoint, Reachability, Step};
use crate::report::Nat;

/// Passes a provider's NAT that is up to four routers away.
const LAST_TTL: u32 = 5;

pub(super) async fn prime(
    attempt: &mut Attempt,
    endpoint: &Endpoint,
    (ours, theirs): (&Reachability, &Reachability),
    targets: &[SocketAddr],
) -> Result<(), PunchError> {
    if (ours.nat, theirs.nat) == (Nat::None, Nat::None) {
        return Ok(());
    }
    let send_packets = |ttl| {
        // Without a NAT there is only the host's own firewall to open, and the other side is near.
        let ttl = if ours.nat == Nat::None { 1 } else { ttl };
        for target in targets {
            if let SocketAddr::V4(target) = target {
                endpoint.prime(*target, ttl);
            }
        }
    };
    let order = ours.distance.cmp(&theirs.distance);
    let is_first = order.is_gt() || (order.is_eq() && attempt.role == Role::Caller);
    let mut round_trip = Duration::ZERO;
    for ttl in 1..=LAST_TTL {
        let began = Instant::now();
        if !is_first {
            expect_primed(attempt, ttl).await?;
            send_packets(ttl);
            attempt.send(Step::Primed { ttl });
            continue;
        }
        // Two NATs may have no router between them. Packets that leave both at once still cross.
        if order == Ordering::Equal && ttl == 2 {
            attempt.send(Step::Primed { ttl });
            sleep(round_trip / 2).await;
            send_packets(ttl);
        } else {
            send_packets(ttl);
            attempt.send(Step::Primed { ttl });
        }
        expect_primed(attempt, ttl).await?;
        round_trip = began.elapsed();
    }
    Ok(())
}

async fn expect_primed(attempt: &mut Attempt, ttl: u32) -> Result<(), PunchError> {
    let is_expected = attempt.next_step().await? == Step::Primed { ttl };
    is_expected.then_some(()).ok_or(PunchError::Silent)
}
