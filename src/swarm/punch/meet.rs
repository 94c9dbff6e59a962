//! Both sides dial, and agree on one of the connections that come about.
//!
//! The client of each sends the ticket. The caller sends it once more on the first that it gets, and
//! the callee confirms with a third.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::timeout;

use super::attempt::{Attempt, Attempts, Candidate, Role};
use crate::merkle::Malformed;
use crate::names::PeerAddr;
use crate::net::{Connection, DIAL_TIMEOUT, NetError, Purpose};
use crate::swarm::local::LocalNode;

/// The callee waits this much longer, so that it is there for a choice at the last moment.
const CHOOSING: Duration = Duration::from_secs(2);

pub(super) async fn meet(
    attempt: &mut Attempt,
    local: &Arc<LocalNode>,
    targets: &[SocketAddr],
) -> Option<Connection> {
    let (ticket, mut dials) = (attempt.ticket, JoinSet::new());
    for &target in targets {
        let peer = PeerAddr::from(target).with_id(attempt.channel.other);
        dials.spawn(dial(local.clone(), peer, target, ticket));
    }
    if attempt.role == Role::Caller {
        let first = timeout(DIAL_TIMEOUT, next_candidate(attempt, &mut dials)).await.ok()??;
        return timeout(CHOOSING, choose(first, ticket)).await.ok()?.ok();
    }
    let mut offered = JoinSet::new();
    let until_chosen = async {
        loop {
            tokio::select! {
                Some(outcome) = offered.join_next() => {
                    if let Ok(Ok(chosen)) = outcome {
                        return Some(chosen);
                    }
                }
                candidate = next_candidate(attempt, &mut dials) => {
                    offered.spawn(wait_to_be_chosen(candidate?, ticket));
                }
            }
        }
    };
    timeout(DIAL_TIMEOUT + CHOOSING, until_chosen).await.ok()?
}

/// Hands a connection that the other side has dialled to its attempt.
pub(super) async fn accept(attempts: &Attempts, connection: Connection) -> Result<(), NetError> {
    let (sender, mut receiver) = connection.accept_request().await?;
    let ticket = receiver.ticket().await?;
    attempts.deliver_candidate(ticket, Candidate { connection, sender, receiver });
    Ok(())
}

async fn next_candidate(
    attempt: &mut Attempt,
    dials: &mut JoinSet<Result<Candidate, NetError>>,
) -> Option<Candidate> {
    loop {
        tokio::select! {
            Some(dialled) = dials.join_next() => {
                if let Ok(Ok(candidate)) = dialled {
                    return Some(candidate);
                }
            }
            arrived = attempt.arrivals.recv() => return arrived,
        }
    }
}

async fn dial(
    local: Arc<LocalNode>,
    peer: PeerAddr,
    address: SocketAddr,
    ticket: u64,
) -> Result<Candidate, NetError> {
    let connection = local.endpoint.connect(Purpose::Punch, &peer, &[address]).await?;
    let (mut sender, receiver) = connection.open_request().await?;
    sender.ticket(ticket).await?;
    Ok(Candidate { connection, sender, receiver })
}

async fn choose(mut candidate: Candidate, ticket: u64) -> Result<Connection, NetError> {
    candidate.sender.ticket(ticket).await?;
    expect_ticket(&mut candidate, ticket).await?;
    Ok(candidate.connection)
}

async fn wait_to_be_chosen(mut candidate: Candidate, ticket: u64) -> Result<Connection, NetError> {
    expect_ticket(&mut candidate, ticket).await?;
    candidate.sender.ticket(ticket).await?;
    Ok(candidate.connection)
}

async fn expect_ticket(candidate: &mut Candidate, ticket: u64) -> Result<(), NetError> {
    let is_right = candidate.receiver.ticket().await? == ticket;
    Ok(is_right.then_some(()).ok_or(Malformed("ticket"))?)
}
