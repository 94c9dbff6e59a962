//! Explains why a peer cannot be reached, or a feed is not moving.

use std::collections::BTreeSet;
use std::fmt::Display;

use bytesize::ByteSize;
use tokio::task::JoinSet;

use super::Node;
use crate::error::Result;
use crate::handle::{Demand, Feed};
use crate::names::{FeedRef, PeerAddr};
use crate::report::Finding;
use crate::runs::Runs;
use crate::swarm::SourceState;
use crate::text::Escaped;

const LOW_SPACE: u64 = 64 << 20;
const FEEDS_AT_ONCE: usize = 1024;

impl Node {
    /// Checks the node, and then `feed` or else every feed, and `peers`. It connects to the peers
    /// to see for itself, and takes a few seconds if some do not answer.
    pub async fn doctor(
        &self,
        feed: Option<FeedRef>,
        peers: Vec<PeerAddr>,
    ) -> Result<Vec<Finding>> {
        let mut findings = self.examine_node();
        let mut checks = JoinSet::new();
        match feed {
            Some(feed) => _ = checks.spawn(self.feed(feed.with_peers(peers)).await?.examine()),
            None => {
                for info in self.list().await {
                    match self.feed(info.key).await {
                        Ok(feed) => _ = checks.spawn(feed.examine()),
                        Err(error) => findings.push(finding(
                            false,
                            format_args!(
                                "feed {}",
                                info.name.unwrap_or(format!("{:.8}", info.key))
                            ),
                            error,
                        )),
                    }
                    if checks.len() >= FEEDS_AT_ONCE {
                        findings.extend(checks.join_next().await.into_iter().flatten().flatten());
                    }
                }
                for address in peers {
                    let swarm = self.context.swarm.clone();
                    checks.spawn(async move {
                        let reached = swarm.dialler.reach(&address).await.map(|peer| {
                            format!(
                                "answers as {} in {:.1?}",
                                peer.connection.id(),
                                peer.connection.rtt()
                            )
                        });
                        vec![finding(
                            reached.is_ok(),
                            format_args!("peer {address}"),
                            reached.unwrap_or_else(|error| error.to_string()),
                        )]
                    });
                }
            }
        }
        let mut checked: Vec<_> = checks.join_all().await.into_iter().flatten().collect();
        checked.sort_by(|a, b| a.subject.cmp(&b.subject));
        // An address that is down is so for all of its feeds.
        let mut seen = BTreeSet::new();
        findings.extend(
            checked
                .into_iter()
                .filter(|finding| seen.insert((finding.subject.clone(), finding.detail.clone()))),
        );
        Ok(findings)
    }

    fn examine_node(&self) -> Vec<Finding> {
        let swarm = &self.context.swarm.local;
        let mut findings = vec![match self.local_addr() {
            None => finding(
                false,
                "daemon",
                "not running, so nothing is served or followed; start `feedmesh daemon`",
            ),
            Some(address) if address.ip().is_loopback() => finding(
                true,
                "daemon",
                format_args!("listens on {address}, which only this host can reach"),
            ),
            Some(address) => finding(
                true,
                "daemon",
                format_args!(
                    "listens on {address}; other hosts need UDP port {} open to reach it",
                    address.port()
                ),
            ),
        }];
        findings.extend(swarm.endpoint.buffer_advice().map(|fix| {
            finding(
                true,
                "network",
                format_args!("the UDP buffers are small, which slows fast links; run `{fix}`"),
            )
        }));
        if let Ok(disk) = rustix::fs::statvfs(self.context.catalog.home().path()) {
            let free = disk.f_bavail.saturating_mul(disk.f_frsize);
            findings.push(finding(
                free >= LOW_SPACE,
                "disk",
                format_args!("{} free", ByteSize(free)),
            ));
        }
        findings
    }
}

impl Feed {
    async fn examine(self) -> Vec<Finding> {
        let (demand, replica) = (Demand::with_fresh_heads(&self), &self.replica);
        let subject = format!("feed {}", replica.label());
        let mut findings = Vec::new();
        let named =
            [self.peers.clone(), self.swarm().local.named_peers(replica.settings())].concat();
        for (address, state) in
            demand.answers().await.into_iter().filter(|(address, _)| named.contains(address))
        {
            let peer = format!("peer {address}");
            findings.push(match state {
                SourceState::Heard => finding(true, peer, "connected"),
                SourceState::Refused => {
                    let causes =
                        "lacks this feed, or an allowlist on either side excludes the other";
                    finding(false, &subject, format_args!("{address} {causes}"))
                }
                SourceState::Resolving(_) => finding(false, peer, "the resolver does not answer"),
                SourceState::Connecting | SourceState::Connected => {
                    finding(false, peer, "connects, but sends no head that verifies")
                }
                SourceState::Unreachable(error) => finding(false, peer, error),
            });
        }
        let info = self.info();
        let wanted = replica.wanted().unwrap_or_default().within(0..info.length).collect::<Runs>();
        let missing = replica.store().held(|held| wanted.without(held));
        let count = missing.count();
        let unavailable = self.swarm().sessions.unavailable(replica.id(), missing);
        let is_alone = !self.swarm().sessions.is_shared(replica.id());
        let (is_ok, detail) = match (info.problem, unavailable.iter().next()) {
            (Some(problem), _) => (false, problem),
            _ if !replica.is_kept() => (
                true,
                format!(
                    "not subscribed, so it stays at length {} unless it is read with a peer",
                    info.length
                ),
            ),
            _ if is_alone && !info.writable && named.is_empty() => {
                (false, "no peer is known for it; subscribe again with a link or --peer".into())
            }
            _ if is_alone && !info.writable => {
                (false, "no peer shares it, so it cannot move".into())
            }
            (_, Some(first)) => (
                false,
                format!(
                    "no connected peer has {} of the missing blocks, such as {first:?}",
                    unavailable.count()
                ),
            ),
            _ if count > 0 => {
                (true, format!("{count} blocks are still to be fetched, and peers have them"))
            }
            _ if is_alone => (true, format!("length {}; no peer is connected for it", info.length)),
            _ => (true, format!("up to date at length {}", info.length)),
        };
        findings.push(finding(is_ok, subject, detail));
        findings
    }
}

fn finding(ok: bool, subject: impl Display, detail: impl Display) -> Finding {
    Finding { ok, subject: Escaped(subject).to_string(), detail: Escaped(detail).to_string() }
}
