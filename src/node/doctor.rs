//! Explains why a peer cannot be reached, or a feed is not moving.

use std::collections::{BTreeMap, BTreeSet};

use bytesize::ByteSize;
use rustix::fs::{StatVfs, StatVfsMountFlags};
use tokio::task::JoinSet;

use super::Node;
use super::finding::{fault, fine};
use super::paths::examine_paths;
use crate::error::Result;
use crate::handle::{Demand, Feed};
use crate::home::Replica;
use crate::jobs::JobView;
use crate::names::{FeedRef, PeerAddr, Target};
use crate::report::{Finding, JobKind};
use crate::swarm::SourceState;

const LOW_SPACE: u64 = 64 << 20;
/// A feed takes about ten.
const LOW_INODES: u64 = 32;
const FEEDS_AT_ONCE: usize = 1024;

impl Node {
    /// Checks the node, and then `feed` or else every feed and job, and `peers`. It connects to the
    /// peers to see for itself, and takes a few seconds if some do not answer.
    pub async fn doctor(
        &self,
        feed: Option<FeedRef>,
        peers: Vec<PeerAddr>,
    ) -> Result<Vec<Finding>> {
        let relays = self.context.swarm.relays.configured();
        let mut checked = match feed {
            Some(feed) => self.examine_feed(self.feed(feed.with_peers(peers)).await?).await,
            None => self.examine_all(peers).await,
        };
        checked.extend(examine_paths(&self.context.swarm, &relays).await);
        for shared in self.context.swarm.shared_identities().await {
            checked.push(fault(format_args!("identity {:.16}", shared.id), &shared));
        }
        // An address that is down is so for all of its feeds.
        checked.sort_by(|a, b| a.subject.cmp(&b.subject));
        let mut seen = BTreeSet::new();
        checked.retain(|finding| seen.insert((finding.subject.clone(), finding.detail.clone())));
        Ok([self.examine_node(), checked].concat())
    }

    async fn examine_all(&self, peers: Vec<PeerAddr>) -> Vec<Finding> {
        let (mut findings, mut checks) = (Vec::new(), JoinSet::new());
        findings.extend(self.examine_gateway().await);
        for clash in self.context.catalog.name_clashes() {
            findings.push(fault(format_args!("feed {}", clash.name), &clash));
        }
        // A mirror's feed is not listed until something of it has arrived.
        let jobs = self.jobs.views().await;
        let listed = self
            .list()
            .await
            .into_iter()
            .map(|feed| (feed.key, feed.key.label(feed.name.as_deref())));
        let of_jobs = jobs.iter().filter_map(|job| job.key.zip(job.label.clone()));
        for (key, label) in listed.chain(of_jobs).collect::<BTreeMap<_, _>>() {
            let node = self.clone();
            checks.spawn(async move {
                match node.feed(key).await {
                    Ok(feed) => node.examine_feed(feed).await,
                    Err(error) => vec![fault(format_args!("feed {label}"), error)],
                }
            });
            if checks.len() >= FEEDS_AT_ONCE {
                findings.extend(checks.join_next().await.into_iter().flatten().flatten());
            }
        }
        for address in peers {
            let node = self.clone();
            checks.spawn(async move { vec![node.examine_address(address).await] });
        }
        findings.extend(checks.join_all().await.into_iter().flatten());
        // Each relay has a finding of its own.
        let without_feed =
            jobs.iter().filter(|job| job.key.is_none() && job.kind != JobKind::Relay);
        findings.extend(without_feed.map(|job| {
            job_finding(
                job,
                if job.kind == JobKind::Relaying { "listens on TCP" } else { "joined" },
            )
        }));
        findings
    }

    /// The feeds that the gateway is to serve, and cannot.
    async fn examine_gateway(&self) -> Vec<Finding> {
        let (config, catalog) = (self.context.config(), &self.context.catalog);
        let mut findings = Vec::new();
        for name in &config.gateway.feeds {
            let problem = match catalog.named(name) {
                _ if config.gateway.listen.is_none() => "`gateway.listen` is not set",
                Err(_) => "two feeds have that name",
                Ok(None) => "this home has no feed of that name",
                Ok(Some(entry)) if catalog.open(&entry).await.is_ok_and(|it| it.is_blind()) => {
                    "it is encrypted, and this home has no read key for it"
                }
                Ok(Some(_)) => continue,
            };
            findings.push(fault("gateway", format_args!("cannot serve feed {name}: {problem}")));
        }
        findings
    }

    async fn examine_address(&self, address: PeerAddr) -> Finding {
        let subject = format!("peer {address}");
        match self.context.swarm.dialler.reach(&address).await {
            Ok(peer) => {
                let (id, rtt) = (peer.connection.id(), peer.connection.rtt());
                let relay =
                    peer.connection.relay().map(|it| format!(" through the relay {}", it.address));
                fine(
                    subject,
                    format_args!("answers as {id} in {rtt:.1?}{}", relay.unwrap_or_default()),
                )
            }
            Err(error) => fault(subject, error),
        }
    }

    async fn examine_feed(&self, mut feed: Feed) -> Vec<Finding> {
        let (key, config) = (feed.key(), self.context.config());
        let mirrors = config.mirror.iter().filter(|mirror| mirror.feed.target == Target::Key(key));
        feed.peers.extend(mirrors.flat_map(|mirror| mirror.feed.peers.clone()));
        let named =
            [feed.peers.clone(), self.context.swarm.local.named_peers(feed.replica.settings())]
                .concat();
        let subject = format!("feed {}", feed.replica.label());

        let demand = Demand::with_fresh_heads(&feed);
        let answers =
            demand.answers().await.into_iter().filter(|(address, _)| named.contains(address));
        let mut findings: Vec<_> =
            answers.map(|(address, state)| peer_finding(&subject, &address, state)).collect();

        let jobs = self.jobs.of_feed(key).await;
        let progress = self.describe_progress(&feed.replica, &jobs);
        findings.extend(jobs.iter().map(|job| job_finding(job, &progress)));
        if jobs.is_empty() {
            findings.push(match feed.replica.problem() {
                Some(problem) => fault(subject, problem),
                None => fine(subject, progress),
            });
        }
        findings
    }

    /// What to say of a feed that nothing holds back.
    fn describe_progress(&self, replica: &Replica, jobs: &[JobView]) -> String {
        let length = replica.store().summary().length;
        let missing = replica.missing().count();
        if jobs.is_empty() && !replica.is_kept() {
            format!("not subscribed, so it stays at length {length} unless it is read with a peer")
        } else if missing > 0 {
            format!("{missing} blocks are still to be fetched")
        } else if self.context.swarm.sessions.is_shared(replica.id()) {
            format!("up to date at length {length}")
        } else {
            format!("length {length}; no peer is connected for it")
        }
    }

    fn examine_node(&self) -> Vec<Finding> {
        let mut findings = vec![match self.local_addr() {
            None => fault(
                "daemon",
                "not running, so nothing is served or followed; start `feedmesh daemon`",
            ),
            Some(address) if address.ip().is_loopback() => {
                fine("daemon", format_args!("listens on {address}, which only this host can reach"))
            }
            Some(address) => {
                let port = address.port();
                fine(
                    "daemon",
                    format_args!(
                        "listens on {address}; other hosts need UDP port {port} open to reach it"
                    ),
                )
            }
        }];
        if let Some(fix) = self.context.swarm.local.endpoint.buffer_advice() {
            let advice = format!("the UDP buffers are small, which slows fast links; run `{fix}`");
            findings.push(fine("network", advice));
        }
        let disk = rustix::fs::statvfs(self.context.catalog.home().path());
        findings.extend(disk.as_ref().map(disk_finding));
        findings
    }
}

fn disk_finding(disk: &StatVfs) -> Finding {
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    // A file system without a fixed number of inodes reports none at all.
    let lacks_inodes = disk.f_files > 0 && disk.f_favail < LOW_INODES;
    if disk.f_flag.contains(StatVfsMountFlags::RDONLY) {
        fault("disk", "it is mounted read-only")
    } else if free < LOW_SPACE {
        fault(
            "disk",
            format_args!("{} free, which is under {}", ByteSize(free), ByteSize(LOW_SPACE)),
        )
    } else if lacks_inodes {
        fault("disk", format_args!("{} free, but only {} inodes", ByteSize(free), disk.f_favail))
    } else {
        fine("disk", format_args!("{} free", ByteSize(free)))
    }
}

fn peer_finding(feed: &str, address: &PeerAddr, state: SourceState) -> Finding {
    let peer = format!("peer {address}");
    match state {
        SourceState::Heard => fine(peer, "connected"),
        SourceState::Refused => {
            let causes = "lacks this feed, or an allowlist on either side excludes the other";
            fault(feed, format_args!("{address} {causes}"))
        }
        SourceState::Resolving(_) => fault(peer, "the resolver does not answer"),
        SourceState::Connecting => fault(peer, "does not answer"),
        SourceState::Connected => fault(peer, "connects, but sends no head that verifies"),
        SourceState::Unreachable(error) => fault(peer, error),
    }
}

/// What is wrong with each peer has a finding of its own.
fn job_finding(job: &JobView, progress: &str) -> Finding {
    let subject = job.label.as_ref().map_or(job.kind.to_string(), |feed| format!("feed {feed}"));
    let place = job.shown_path().map(|path| format!("{} {path}: ", job.kind));
    let place = place.or((job.kind == JobKind::Retain).then(|| format!("{}: ", job.kind)));
    let place = place.unwrap_or_default();
    match job.condition.brief_cause() {
        Some(cause) => fault(subject, place + &cause),
        None => fine(subject, place + progress),
    }
}
