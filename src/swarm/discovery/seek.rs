//! Asks a stranger which of some feeds it has, without telling it what they are.
//!
//! Each feed is named by its capability, which differs for each connection and means nothing to a node
//! without the feed's key.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OnceCell;
use tokio::time::timeout;

use crate::home::Replica;
use crate::names::PeerAddr;
use crate::net::{Connection, Goodbye, MAX_SOUGHT, NetError, Purpose, is_nearby};
use crate::swarm::local::LocalNode;
use crate::swarm::sessions::Sessions;

/// For all the questions on one connection.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Returns the node at `addresses`, and those of `sought` that it has proven to know.
pub(super) async fn seek(
    local: &LocalNode,
    addresses: &[SocketAddr],
    sought: &[Arc<Replica>],
) -> Result<(PeerAddr, Vec<Arc<Replica>>), NetError> {
    let any = PeerAddr::from(*addresses.first().ok_or(NetError::NoAnswer)?);
    let connection = local.endpoint.connect(Purpose::Seek, &any, addresses).await?;
    let sought = permitted(local, &connection, sought.to_vec());
    let ask = async {
        let mut found = Vec::new();
        for some in sought.chunks(MAX_SOUGHT) {
            let (sender, receiver) = connection.open_request().await?;
            let ours = some.iter().map(|replica| connection.capability(&replica.store().key()));
            sender.capabilities(&ours.collect::<Vec<_>>()).await?;
            let theirs: HashSet<_> = receiver.capabilities().await?.into_iter().collect();
            let is_proven = |replica: &&Arc<Replica>| {
                theirs.contains(&connection.peers_capability(&replica.store().key()))
            };
            found.extend(some.iter().filter(is_proven).cloned());
        }
        Ok::<_, NetError>(found)
    };
    let found = timeout(TIMEOUT, ask).await.map_err(|_| NetError::Stalled)??;
    Ok((PeerAddr::from(connection.address()).with_id(connection.id()), found))
}

pub(in crate::swarm) async fn answer_seeker(
    local: &LocalNode,
    sessions: &Sessions,
    connection: Connection,
) {
    if !local.config().discovery.lan || !is_nearby(connection.address().ip()) {
        return connection.close(Goodbye::NotAllowed);
    }
    let derive = async || {
        let replicas = sessions.lock().replicas();
        let (mut replicas, seeker) = (permitted(local, &connection, replicas), connection.clone());
        let derive = move || {
            replicas.retain(|replica| !replica.is_provisional());
            let keys = replicas.iter().map(|replica| replica.store().key());
            keys.map(|key| (seeker.peers_capability(&key), key)).collect::<HashMap<_, _>>()
        };
        local.tasks.blocking(derive).await.unwrap_or_default()
    };
    let answer = async {
        let keys = OnceCell::new();
        loop {
            let (sender, receiver) = connection.accept_request().await.ok()?;
            let asked = receiver.capabilities().await.ok()?;
            let keys = keys.get_or_init(derive).await;
            let known = asked.iter().filter_map(|capability| keys.get(capability));
            let ours: Vec<_> = known.map(|key| connection.capability(key)).collect();
            sender.capabilities(&ours).await.ok()?;
        }
    };
    let _: Result<Option<()>, _> = timeout(TIMEOUT, answer).await;
}

/// Those of `replicas` that the allowlists let the other end have.
fn permitted(
    local: &LocalNode,
    other: &Connection,
    mut replicas: Vec<Arc<Replica>>,
) -> Vec<Arc<Replica>> {
    let (id, config) = (other.id(), local.config());
    replicas.retain(|replica| id != local.id && config.admits(id) && replica.settings().allows(id));
    replicas
}
