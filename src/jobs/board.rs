//! The state of every job. Everything that reports on jobs reads it from here.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use tokio::sync::Notify;
use tracing::info;

use super::condition::Condition;
use super::declared::{Unapplied, declare, declare_all};
use super::diagnosis::{self, StallDetector};
use super::entry::{JobEntry, JobView};
use super::worker::{Assignment, Worker};
use crate::error::{ErrorKind, Result};
use crate::handle::Context;
use crate::home::FeedEntry;
use crate::keys::Key;
use crate::names::Target;
use crate::report::{JobKind, JobState};

/// When one cause hits many jobs at once, the log names this many and counts the rest.
const LINES_FOR_EACH_STATE: usize = 20;

pub(super) struct Board {
    context: Context,
    /// Is told whenever a worker has a new outcome.
    changed: Arc<Notify>,
    subscriptions: BTreeMap<Key, (JobEntry, StallDetector)>,
    unapplied: HashMap<Key, Unapplied>,
    workers: Vec<(Worker, JobEntry)>,
    /// The subscriptions whose condition or log line may change with time alone.
    to_revisit: HashSet<Key>,
    /// The feeds that have been told of a failing job.
    with_failure: Vec<Arc<FeedEntry>>,
}

impl Board {
    pub fn new(context: Context, changed: Arc<Notify>) -> Self {
        Self {
            context,
            changed,
            subscriptions: BTreeMap::new(),
            unapplied: HashMap::new(),
            workers: Vec::new(),
            to_revisit: HashSet::new(),
            with_failure: Vec::new(),
        }
    }

    /// Applies the subscriptions of the node's config.
    pub async fn declare_subscriptions(&mut self) -> Result<()> {
        let unapplied = declare_all(&self.context).await?;
        self.unapplied =
            unapplied.into_iter().map(|unapplied| (unapplied.link.key, unapplied)).collect();
        Ok(())
    }

    pub fn has_unapplied(&self) -> bool {
        !self.unapplied.is_empty()
    }

    pub async fn retry_unapplied(&mut self) {
        for (key, unapplied) in std::mem::take(&mut self.unapplied) {
            let Unapplied { config, link, subscription, .. } = &unapplied;
            if let Err(error) = declare(&self.context, config, link, subscription).await {
                self.unapplied.insert(key, Unapplied { error, ..unapplied });
            }
            self.to_revisit.insert(key);
        }
    }

    /// Starts and stops workers as the node's config says. Those that it still has go on.
    pub async fn assign_workers(&mut self) {
        let assignments = Assignment::all_of(&self.context.config());
        self.workers.retain(|(worker, _)| {
            worker.retains().is_some() || assignments.iter().any(|other| worker.is_doing(other))
        });
        for assignment in assignments {
            if !self.workers.iter().any(|(worker, _)| worker.is_doing(&assignment)) {
                self.start_worker(assignment).await;
            }
        }
    }

    /// Every feed that has a job, or may have got one.
    pub fn all_feeds(&self) -> HashSet<Key> {
        let has_job = |entry: &Arc<FeedEntry>| {
            let settings = entry.settings();
            settings.following().is_some()
                || settings.declared_retention().is_some()
                || settings.retention().is_limited()
        };
        let listed = self.context.catalog.entries().into_iter().filter(has_job);
        listed
            .map(|entry| entry.settings().key())
            .chain(self.subscriptions.keys().copied())
            .chain(self.unapplied.keys().copied())
            .chain(self.workers.iter().filter_map(|(worker, _)| worker.retains()))
            .collect()
    }

    /// The feeds to look at again soon, even if they do not change.
    pub fn to_revisit(&self) -> HashSet<Key> {
        self.to_revisit.clone()
    }

    /// Has `feeds` looked at soon.
    pub fn revisit(&mut self, feeds: HashSet<Key>) {
        self.to_revisit.extend(feeds);
    }

    /// True if nothing changes with time alone, so that no pass is needed until something happens.
    pub fn is_idle(&self) -> bool {
        self.to_revisit.is_empty()
            && !self.workers.iter().any(|(_, entry)| entry.has_unlogged_change())
    }

    /// Brings the workers and the subscriptions of `feeds` up to date, and logs what is due.
    pub async fn refresh(&mut self, feeds: &HashSet<Key>) {
        for &key in feeds {
            self.refresh_subscription(key).await;
            tokio::task::consume_budget().await;
        }
        self.assign_retention(feeds).await;
        for (worker, entry) in &mut self.workers {
            entry.update(worker.view(&self.context));
        }
        self.tell_feeds_of_failures();
        if self.context.swarm.local.is_serving() {
            self.log(feeds);
        }
        for &key in feeds {
            let job = self.subscriptions.get(&key);
            if job.is_some_and(|(entry, stall)| entry.has_unlogged_change() || stall.is_running()) {
                self.to_revisit.insert(key);
            } else {
                self.to_revisit.remove(&key);
            }
        }
    }

    pub fn entries(&self) -> impl Iterator<Item = &JobEntry> {
        let subscriptions = self.subscriptions.values().map(|(entry, _)| entry);
        subscriptions.chain(self.workers.iter().map(|(_, entry)| entry))
    }

    pub fn entries_of(&self, key: Key) -> impl Iterator<Item = &JobEntry> {
        let workers = self.workers.iter().map(|(_, entry)| entry);
        let subscription = self.subscriptions.get(&key).map(|(entry, _)| entry);
        subscription.into_iter().chain(workers.filter(move |entry| entry.view().key == Some(key)))
    }

    async fn start_worker(&mut self, assignment: Assignment) {
        let worker = Worker::start(&self.context, assignment, self.changed.clone()).await;
        let entry = JobEntry::new(worker.view(&self.context));
        self.workers.push((worker, entry));
    }

    /// Starts and stops the retention jobs of `feeds`.
    async fn assign_retention(&mut self, feeds: &HashSet<Key>) {
        for &key in feeds {
            self.drop_overruled_retention(key).await;
        }
        let mut unassigned: HashSet<_> =
            feeds.iter().copied().filter(|&key| self.needs_retention_job(key)).collect();
        self.workers.retain(|(worker, _)| match worker.retains() {
            // It stays if it is still needed, and its feed then needs no new one.
            Some(key) if feeds.contains(&key) => unassigned.remove(&key),
            _ => true,
        });
        for key in unassigned {
            self.start_worker(Assignment::Retain(key)).await;
        }
    }

    /// Whether the feed's blocks expire here, or have been pruned by its peers.
    fn needs_retention_job(&self, key: Key) -> bool {
        let Context { catalog, swarm, .. } = &self.context;
        let entry = catalog.find(&Target::Key(key));
        if entry.is_ok_and(|entry| entry.settings().retention().is_limited()) {
            return true;
        }
        let replica = swarm.sessions.replica(key.discovery_key());
        replica.is_some_and(|replica| swarm.sessions.waits_for_pruned(&replica))
    }

    /// An older rule would otherwise come back, unseen, when the config's is taken out.
    async fn drop_overruled_retention(&self, key: Key) {
        let catalog = &self.context.catalog;
        let Ok(entry) = catalog.find(&Target::Key(key)) else { return };
        let is_overruled = entry.settings().declared_retention().is_some()
            && entry.settings().read(|record| record.retention.is_some());
        if is_overruled && self.context.swarm.local.is_serving() {
            // On a failure this is tried again when the feed next changes.
            _ = catalog.update(entry, None, |record| record.retention = None).await;
        }
    }

    async fn refresh_subscription(&mut self, key: Key) {
        let (entry, mut stall) = match self.subscriptions.remove(&key) {
            Some((entry, stall)) => (Some(entry), stall),
            None => (None, StallDetector::default()),
        };
        let Some(view) = self.view_subscription(key, &mut stall).await else { return };
        let mut entry = entry.unwrap_or_else(|| JobEntry::new(view.clone()));
        entry.update(view);
        self.subscriptions.insert(key, (entry, stall));
    }

    /// `None` if the feed has no subscription.
    async fn view_subscription(&self, key: Key, stall: &mut StallDetector) -> Option<JobView> {
        let Context { catalog, swarm, .. } = &self.context;
        let listed = catalog.find(&Target::Key(key)).ok();
        let (label, condition) = if let Some(unapplied) = self.unapplied.get(&key) {
            (
                key.label(unapplied.subscription.name.as_deref()),
                Condition::Failing(unapplied.error.clone()),
            )
        } else {
            let feed = listed.as_ref().filter(|feed| feed.settings().following().is_some())?;
            let condition = match catalog.open(feed).await {
                Ok(replica) => diagnosis::of_subscription(swarm, &replica, stall),
                Err(error) if error.kind() == ErrorKind::Closed => return None,
                Err(error) => Condition::Failing(error),
            };
            (feed.settings().label(), condition)
        };
        let key = listed.map(|_| key);
        Some(JobView {
            kind: JobKind::Subscription,
            key,
            label: Some(label),
            path: None,
            condition,
        })
    }

    /// A feed's own report then shows the failure too.
    fn tell_feeds_of_failures(&mut self) {
        let mut failing = Vec::new();
        for JobView { key, condition, .. } in self.workers.iter().map(|(_, entry)| entry.view()) {
            if let (Some(key), Condition::Failing(error) | Condition::Stopped(error)) =
                (key, condition)
                && let Ok(feed) = self.context.catalog.find(&Target::Key(*key))
            {
                feed.settings().set_job_failure(Some(error.clone()));
                failing.push(feed);
            }
        }
        for feed in std::mem::replace(&mut self.with_failure, failing) {
            if !self.with_failure.iter().any(|other| Arc::ptr_eq(other, &feed)) {
                feed.settings().set_job_failure(None);
            }
        }
    }

    fn log(&mut self, feeds: &HashSet<Key>) {
        let mut counts = BTreeMap::<JobState, usize>::new();
        let mut log = |entry: &mut JobEntry| {
            if entry.take_due_line() {
                let count = counts.entry(entry.view().condition.state()).or_default();
                *count += 1;
                if *count <= LINES_FOR_EACH_STATE {
                    entry.log();
                }
            }
        };
        self.workers.iter_mut().for_each(|(_, entry)| log(entry));
        for key in feeds {
            if let Some((entry, _)) = self.subscriptions.get_mut(key) {
                log(entry);
            }
        }
        for (state, count) in counts.into_iter().filter(|&(_, count)| count > LINES_FOR_EACH_STATE)
        {
            info!(
                state = state.to_string(),
                jobs = count - LINES_FOR_EACH_STATE,
                "more jobs changed state"
            );
        }
    }
}
