//! The jobs that have a task of their own: what the config asks for, and how each is doing.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::condition::{Condition, Obstacle};
use super::dht::JoiningDht;
use super::diagnosis::lack_of_peers;
use super::entry::JobView;
use super::folders::{Mirroring, Publishing};
use super::logs::Shipping;
use super::network::{BrowsingLan, RelayingOnTcp, StayingAtRelay};
use super::retention::Retaining;
use super::retry::keep_trying;
use crate::config::{Config, MirrorConfig, PublishConfig, ShipConfig, TcpListen};
use crate::error::{Error, ErrorKind};
use crate::handle::Context;
use crate::home::Replica;
use crate::keys::Key;
use crate::names::{PeerAddr, Target};
use crate::report::{JobKind, JobState};
use crate::swarm::Swarm;
use crate::tasks::OwnedTask;

#[derive(Clone, PartialEq)]
pub(super) enum Assignment {
    Ship(ShipConfig),
    /// This comes with a feed's retention, and not from the config alone.
    Retain(Key),
    Publish(PublishConfig),
    Mirror(MirrorConfig),
    Dht,
    Lan,
    Relay(PeerAddr),
    Relaying(TcpListen),
}

pub(super) struct Worker {
    assignment: Assignment,
    /// How the last attempt ended.
    outcome: Arc<Mutex<Condition>>,
    _task: Option<OwnedTask>,
}

impl Assignment {
    pub fn all_of(config: &Config) -> Vec<Self> {
        let published = config.publish.iter().cloned().map(Self::Publish);
        let mirrored = config.mirror.iter().cloned().map(Self::Mirror);
        let shipped = config.ship.iter().cloned().map(Self::Ship);
        let dht = config.discovery.dht.then_some(Self::Dht);
        let lan = config.discovery.lan.then_some(Self::Lan);
        let relays = config.relays.iter().cloned().map(Self::Relay);
        let tcp = Some(config.relay.tcp_listen.clone());
        let relaying =
            tcp.filter(|at| config.relay.serve && *at != TcpListen::Off).map(Self::Relaying);
        let network = relaying.into_iter().chain(relays).chain(dht).chain(lan);
        network.chain(shipped).chain(published).chain(mirrored).collect()
    }

    /// Two directories that are committed to one feed would each undo the other, and so would two
    /// parts of a feed that are checked out to one directory.
    fn conflict(&self, config: &Config) -> Option<Error> {
        let message = match self {
            Self::Publish(own) => {
                let first = config.publish.iter().find(|table| table.name == own.name);
                let other = first.filter(|first| *first != own)?;
                format!("an earlier table publishes {} to this feed", other.dir.display())
            }
            Self::Mirror(own) => {
                let is_rival = |table: &&MirrorConfig| {
                    table.dir == own.dir && table.feed.target == own.feed.target
                };
                config.mirror.iter().find(is_rival).filter(|first| *first != own)?;
                "an earlier table mirrors this feed to the same directory".into()
            }
            _ => return None,
        };
        Some(Error::new(ErrorKind::Config, message))
    }
}

impl Worker {
    /// A node that does not serve only knows of the job. `changed` is told of each new outcome.
    pub async fn start(context: &Context, assignment: Assignment, changed: Arc<Notify>) -> Self {
        if let Some(error) = assignment.conflict(&context.config()) {
            return Self::without_task(assignment, Condition::Stopped(error));
        }
        if !context.swarm.local.is_serving() {
            return Self::without_task(assignment, Condition::Waiting(Obstacle::NoDaemon));
        }
        let outcome = Arc::new(Mutex::new(Condition::Working));
        let reported = outcome.clone();
        let report = move |condition| {
            *reported.lock() = condition;
            changed.notify_one();
        };
        let (tasks, context) = (context.tasks(), context.clone());
        let task = match assignment.clone() {
            Assignment::Ship(config) => {
                tasks.spawn_owned(keep_trying(Shipping::new(context, config).await, report))
            }
            Assignment::Retain(key) => {
                tasks.spawn_owned(keep_trying(Retaining::new(context, key), report))
            }
            Assignment::Publish(config) => {
                tasks.spawn_owned(keep_trying(Publishing::new(context, config).await, report))
            }
            Assignment::Mirror(config) => {
                tasks.spawn_owned(keep_trying(Mirroring::new(context, config).await, report))
            }
            Assignment::Dht => tasks.spawn_owned(keep_trying(JoiningDht::new(context), report)),
            Assignment::Lan => tasks.spawn_owned(keep_trying(BrowsingLan::new(context), report)),
            Assignment::Relay(relay) => {
                tasks.spawn_owned(keep_trying(StayingAtRelay::new(&context, &relay), report))
            }
            Assignment::Relaying(at) => {
                tasks.spawn_owned(keep_trying(RelayingOnTcp::new(context, at), report))
            }
        };
        Self { assignment, outcome, _task: Some(task) }
    }

    /// Whether this worker does `assignment`, and has not stopped for good.
    pub fn is_doing(&self, assignment: &Assignment) -> bool {
        self.assignment == *assignment && !matches!(*self.outcome.lock(), Condition::Stopped(_))
    }

    /// The feed whose retention this worker applies.
    pub fn retains(&self) -> Option<Key> {
        if let Assignment::Retain(key) = self.assignment { Some(key) } else { None }
    }

    pub fn view(&self, context: &Context) -> JobView {
        let catalog = &context.catalog;
        let named = |name| catalog.named(name).ok().flatten();
        let (kind, entry, label, path) = match &self.assignment {
            Assignment::Ship(ShipConfig { name, file, .. }) => {
                (JobKind::Ship, named(name), Some(name.clone()), Some(file.clone()))
            }
            Assignment::Retain(key) => {
                (JobKind::Retain, catalog.find(&Target::Key(*key)).ok(), None, None)
            }
            Assignment::Publish(PublishConfig { name, dir, .. }) => {
                (JobKind::Publish, named(name), Some(name.clone()), Some(dir.clone()))
            }
            Assignment::Mirror(MirrorConfig { feed, dir, .. }) => {
                let label = match &feed.target {
                    Target::Name(name) => name.clone(),
                    Target::Key(key) => key.label(None),
                };
                (JobKind::Mirror, catalog.find(&feed.target).ok(), Some(label), Some(dir.clone()))
            }
            Assignment::Dht => (JobKind::Dht, None, None, None),
            Assignment::Lan => (JobKind::Lan, None, None, None),
            Assignment::Relay(_) => (JobKind::Relay, None, None, None),
            Assignment::Relaying(_) => (JobKind::Relaying, None, None, None),
        };
        let key = entry.as_ref().map(|entry| entry.settings().key());
        let label = entry.map(|entry| entry.settings().label()).or(label);
        let replica = key.and_then(|key| context.swarm.sessions.replica(key.discovery_key()));
        JobView { kind, key, label, path, condition: self.condition(&context.swarm, replica) }
    }

    fn without_task(assignment: Assignment, condition: Condition) -> Self {
        Self { assignment, outcome: Mutex::new(condition).into(), _task: None }
    }

    /// Between two attempts, the feed or its peers may have changed for the worse.
    fn condition(&self, swarm: &Swarm, replica: Option<Arc<Replica>>) -> Condition {
        let outcome = self.outcome.lock().clone();
        // A feed's problems are those of its other jobs, and expiry goes on in spite of them.
        let is_own = outcome.state() == JobState::Failing || self.retains().is_some();
        let Some(replica) = replica.filter(|_| !is_own) else {
            return outcome;
        };
        if let Some(problem) = replica.problem() {
            return Condition::Failing(problem);
        }
        let needs_peers = matches!(self.assignment, Assignment::Mirror(_))
            && swarm.local.is_serving()
            && !replica.store().is_writable();
        let obstacle = needs_peers.then(|| lack_of_peers(swarm, &replica)).flatten();
        obstacle.map_or(outcome, Condition::Waiting)
    }
}
