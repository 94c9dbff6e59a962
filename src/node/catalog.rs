//! The feeds of a home: finds, opens, adds and removes them.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::task::JoinSet;
use tokio_util::sync::DropGuard;
use tracing::{error, info};

use super::home::Home;
use super::record::{Record, Settings};
use super::replica::Replica;
use super::swarm::Swarm;
use super::tasks::{OwnedTask, Tasks};
use crate::config::Config;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Store;
use crate::keys::{Key, SecretKey};
use crate::merkle::{Blocks, HashKind};
use crate::names::Target;
use crate::net::Endpoint;
use crate::storage::{Folder, OsFolder};
use crate::trees::versions::{FeedKind, HEADER_SIZE};

/// How often a serving node retries feeds that an I/O error kept from opening.
const REOPEN_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Catalog {
    pub home: Arc<Home>,
    pub swarm: Arc<Swarm>,
    pub started: Instant,
    /// Held while a feed is added, renamed or removed.
    admin: tokio::sync::Mutex<()>,
    /// The tasks of the config's folders. Held while the config is reloaded.
    pub declared_folders: tokio::sync::Mutex<Vec<OwnedTask>>,
    index: Mutex<Index>,
}

#[derive(Default)]
struct Index {
    keys: BTreeMap<Key, Arc<Entry>>,
    names: HashMap<String, Key>,
}

/// A feed's folder. Its files are opened on first use.
pub(super) struct Entry {
    pub settings: Arc<Settings>,
    /// The number of [`super::Feed`] handles.
    pub users: AtomicUsize,
    slot: tokio::sync::Mutex<Slot>,
}

enum Slot {
    Closed,
    Open(Arc<Replica>),
    /// Its `feed.json` cannot be read, or it was removed.
    Unusable(Error),
}

/// Whether a feed exists only because someone began to read it, and nothing has arrived.
pub(super) fn is_provisional(replica: &Replica) -> bool {
    replica.settings.is_anonymous()
        && replica.store.summary().length == 0
        && !replica.store.is_writable()
}

impl Catalog {
    /// The guard stops the background tasks.
    pub async fn open_home(
        path: &Path,
        config: Config,
        serve: bool,
    ) -> Result<(Arc<Self>, DropGuard)> {
        let (tasks, path) = (Tasks::new(), path.to_owned());
        let read = move || {
            let home = Home::open(&path)?;
            let mut index = Index::default();
            for key in home.feed_keys()? {
                index.add(key, &home, Record::read(&home.feed_path(key)));
            }
            Ok::<_, Error>((home.identity()?, home, index))
        };
        let (identity, home, index) = tasks.blocking(read).await??;

        let mut endpoint = Endpoint::new(identity.clone(), (&config.network).into());
        if serve {
            endpoint = endpoint.listen(&config.listen).await.map_err(|error| {
                let advice = "choose another address with --listen or `listen` in the config";
                Error::new(
                    ErrorKind::Io,
                    format_args!("cannot listen on {}: {error}; {advice}", config.listen),
                )
            })?;
        }
        let stop = tasks.stop.clone().drop_guard();
        let swarm = Swarm::start(identity.id(), endpoint, tasks, config);
        let catalog = Self {
            home: home.into(),
            swarm,
            started: Instant::now(),
            admin: Default::default(),
            declared_folders: Default::default(),
            index: Mutex::new(index),
        };
        Ok((catalog.into(), stop))
    }

    /// Opens every feed, then accepts peers. A feed that cannot be opened stops no other.
    pub async fn serve(self: &Arc<Self>) {
        let mut failed = Vec::new();
        for (entry, result) in
            self.for_each(|catalog, entry| async move { catalog.open(&entry).await }).await
        {
            match result {
                Ok(replica) if is_provisional(&replica) => _ = self.remove(entry, true).await,
                Ok(_) => {}
                Err(error) => {
                    error!(
                        feed = entry.settings.label(),
                        error = error.to_string(),
                        "cannot open feed"
                    );
                    failed.extend((error.kind() == ErrorKind::Io).then_some(entry));
                }
            }
        }
        let (swarm, catalog) = (&self.swarm, self.clone());
        let address = swarm.endpoint.local_addr().map(|address| address.to_string());
        info!(
            address,
            id = %swarm.id,
            home = ?self.home.path(),
            feeds = self.entries().len(),
            "listening"
        );
        swarm.tasks.spawn(swarm.clone().listen());
        swarm.tasks.spawn(swarm.clone().run_dht());
        swarm.tasks.spawn(async move {
            while !failed.is_empty() {
                tokio::time::sleep(REOPEN_INTERVAL).await;
                for entry in std::mem::take(&mut failed) {
                    if catalog.open(&entry).await.is_err_and(|error| error.kind() == ErrorKind::Io)
                    {
                        failed.push(entry);
                    }
                }
            }
        });
    }

    pub async fn close(self: &Arc<Self>) -> Result<()> {
        let ((), results) = tokio::join!(self.swarm.leave(), self.for_each(Self::close_entry));
        self.swarm.tasks.finish().await;
        self.home.unlock();
        results.into_iter().try_for_each(|(_, result)| result)
    }

    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.index.lock().keys.values().cloned().collect()
    }

    pub fn find(&self, target: &Target) -> Result<Arc<Entry>> {
        let index = self.index.lock();
        let (key, message) = match target {
            Target::Name(name) => {
                (index.names.get(name), format!("this home has no feed named \"{name}\""))
            }
            Target::Key(key) => (
                Some(key),
                format!(
                    "this home has no feed with the key {key}; use a link or --peer to fetch it"
                ),
            ),
        };
        key.and_then(|key| index.keys.get(key))
            .cloned()
            .ok_or_else(|| Error::new(ErrorKind::NoSuchFeed, message))
    }

    /// Opens a feed's files, unless they are open. A failure is tried again on the next call.
    pub async fn open(&self, entry: &Entry) -> Result<Arc<Replica>> {
        let mut slot = entry.slot.lock().await;
        match &*slot {
            Slot::Open(replica) => return Ok(replica.clone()),
            Slot::Unusable(error) => return Err(error.clone()),
            Slot::Closed => {}
        }
        let settings = entry.settings.clone();
        let folder = Folder::new(OsFolder::new(&settings.folder, ""));
        let opened = match self.swarm.tasks.blocking(move || Store::open(folder)).await? {
            Ok(store) if store.key() != settings.key => {
                Err(Error::new(ErrorKind::Damaged, "the key file is that of another feed"))
            }
            result => result.map_err(Error::from),
        };
        let store = opened.map_err(|error| {
            error.context(format_args!("cannot open {}", settings.folder.display()))
        })?;
        let replica = Arc::new(Replica::new(
            store,
            settings,
            self.home.clone(),
            self.swarm.tasks.stop.child_token(),
        ));
        let learning = replica.clone();
        self.swarm.tasks.blocking(move || learning.learn_kind()).await?;
        *slot = Slot::Open(replica.clone());
        self.swarm.add_feed(&replica);
        self.swarm.apply_settings(&replica);
        Ok(replica)
    }

    /// Writes a new feed into a folder that is not part of the home yet.
    pub async fn stage(
        &self,
        key: Key,
        secret: Option<SecretKey>,
        hash: HashKind,
        kind: FeedKind,
    ) -> Result<TempDir> {
        let home = self.home.clone();
        let stage = move || {
            let staged = home.stage()?;
            let folder = Folder::new(OsFolder::new(staged.path(), ""));
            Store::create(&folder, &key, secret.as_ref(), hash)?;
            if let Some(header) = kind.header() {
                let store = Arc::new(Store::open(folder)?);
                store
                    .begin_append()?
                    .write(&Blocks::chunked(header.into(), HEADER_SIZE))?
                    .commit()?;
                store.checkpoint()?;
            }
            Ok(staged)
        };
        self.swarm.tasks.blocking(stage).await?
    }

    /// Makes a staged feed part of the home.
    pub async fn install(
        self: &Arc<Self>,
        staged: TempDir,
        key: Key,
        record: Record,
    ) -> Result<()> {
        let (catalog, written) = (self.clone(), record.clone());
        let write = move || {
            if written == Record::default() {
                Ok(staged)
            } else {
                written.write(staged.path()).map(|()| staged)
            }
        };
        let staged = self.swarm.tasks.blocking(write).await??;
        self.exclusively(async move {
            catalog.check_free(key, record.name.as_deref(), false)?;
            let home = catalog.home.clone();
            catalog.swarm.tasks.blocking(move || home.install(staged, key)).await??;
            catalog.index.lock().add(key, &catalog.home, Ok(record));
            Ok(())
        })
        .await
    }

    /// Changes a feed's record, which may rename it, and acts on the change.
    pub async fn update(
        self: &Arc<Self>,
        entry: Arc<Entry>,
        name: Option<String>,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<()> {
        let catalog = self.clone();
        self.exclusively(async move {
            let (key, old_name) = (entry.settings.key, entry.settings.name());
            catalog.check_free(key, name.as_deref(), true)?;
            let replica = catalog.open(&entry).await?;
            let name = name.or(old_name.clone());
            let update = move |replica: &Replica| {
                replica.settings.update(|record| {
                    record.name = name;
                    change(record);
                })
            };
            catalog.swarm.run(&replica, update).await??;
            {
                let names = &mut catalog.index.lock().names;
                if let Some(name) = old_name {
                    names.remove(&name);
                }
                names.extend(entry.settings.name().map(|name| (name, key)));
            }
            catalog.swarm.apply_settings(&replica);
            Ok(())
        })
        .await
    }

    /// With `if_unused`, removes only a provisional feed that has no handle.
    pub async fn remove(self: &Arc<Self>, entry: Arc<Entry>, if_unused: bool) -> Result<()> {
        let catalog = self.clone();
        self.exclusively(async move {
            let mut slot = entry.slot.lock().await;
            let is_unused = matches!(&*slot, Slot::Open(replica) if is_provisional(replica))
                && entry.users.load(SeqCst) == 0;
            let is_listed = catalog
                .index
                .lock()
                .keys
                .get(&entry.settings.key)
                .is_some_and(|listed| Arc::ptr_eq(listed, &entry));
            if !is_listed || (if_unused && !is_unused) {
                return Ok(());
            }
            if let Slot::Open(replica) = std::mem::replace(&mut *slot, Slot::Closed) {
                catalog.retire(&replica);
                *replica.is_open.write().await = false;
            }
            catalog.delete(&entry).await?;
            *slot = Slot::Unusable(Error::closed());
            Ok(())
        })
        .await
    }

    /// Fails if `name` is that of another feed, or `key` is here and should not be.
    pub fn check_free(&self, key: Key, name: Option<&str>, may_exist: bool) -> Result<()> {
        let index = self.index.lock();
        let message =
            match (index.keys.get(&key), name.and_then(|name| index.names.get_key_value(name))) {
                (Some(entry), _) if !may_exist => {
                    format!("this home already has that feed, as {}", entry.settings.label())
                }
                (_, Some((name, other))) if *other != key => {
                    format!("a feed named \"{name}\" exists already; choose another name")
                }
                _ => return Ok(()),
            };
        Err(Error::new(ErrorKind::AlreadyExists, message))
    }

    /// Runs `work` under the admin lock, and to its end even if the caller goes away.
    async fn exclusively(
        self: &Arc<Self>,
        work: impl Future<Output = Result<()>> + Send + 'static,
    ) -> Result<()> {
        let catalog = self.clone();
        let work = async move {
            let _admin = catalog.admin.lock().await;
            work.await
        };
        self.swarm.tasks.detach(work).await?
    }

    fn retire(&self, replica: &Replica) {
        replica.closing.cancel();
        replica.standing.lock().take();
        self.swarm.remove_feed(replica.id);
    }

    async fn delete(&self, entry: &Entry) -> Result<()> {
        let (home, key) = (self.home.clone(), entry.settings.key);
        self.swarm.tasks.blocking(move || home.delete(key)).await??;
        let mut index = self.index.lock();
        index.keys.remove(&key);
        index.names.retain(|_, named| *named != key);
        Ok(())
    }

    async fn close_entry(self: Arc<Self>, entry: Arc<Entry>) -> Result<()> {
        let Slot::Open(replica) =
            std::mem::replace(&mut *entry.slot.lock().await, Slot::Unusable(Error::closed()))
        else {
            return Ok(());
        };
        self.retire(&replica);
        *replica.is_open.write().await = false;
        if is_provisional(&replica) {
            return self.delete(&entry).await;
        }
        let flushed = self.swarm.tasks.blocking(move || replica.checkpoint()).await?;
        flushed.map_err(|error| {
            error.context(format_args!("cannot flush feed {}", entry.settings.label()))
        })
    }

    /// Runs `work` on all entries at once. The disk semaphore paces them.
    async fn for_each<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
        self: &Arc<Self>,
        work: impl Fn(Arc<Self>, Arc<Entry>) -> F,
    ) -> Vec<(Arc<Entry>, T)> {
        let tasks = self.entries().into_iter().map(|entry| {
            let work = work(self.clone(), entry.clone());
            async move { (entry, work.await) }
        });
        tasks.collect::<JoinSet<_>>().join_all().await
    }
}

impl Index {
    fn add(&mut self, key: Key, home: &Home, record: Result<Record>) {
        let slot =
            record.as_ref().map_or_else(|error| Slot::Unusable(error.clone()), |_| Slot::Closed);
        let settings = Settings::new(key, home.feed_path(key), record.unwrap_or_default());
        if let Some(name) = settings.name() {
            self.names.entry(name).or_insert(key);
        }
        let entry =
            Entry { settings: settings.into(), users: AtomicUsize::new(0), slot: slot.into() };
        self.keys.insert(key, entry.into());
    }
}
