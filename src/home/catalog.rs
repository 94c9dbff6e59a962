//! The feeds of a home: opens, adds, changes and removes them.

use std::fs;
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;
use tracing::warn;

use super::describe::Holdings;
use super::folder::Home;
use super::index::{FeedEntry, Index, Slot};
use super::name_table::NameClash;
use super::read_key::write_read_key;
use super::record::Record;
use super::replica::Replica;
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::layout::HEADER_SIZE;
use crate::feed::{IfPinned, Store};
use crate::keys::{DiscoveryKey, Key, SecretKey};
use crate::merkle::{Blocks, HashKind};
use crate::names::{ReadKey, Target};
use crate::storage::{Folder, OsFolder};
use crate::tasks::{AtOnce, Tasks};
use crate::trees::versions::Header;

/// More than the disk is given at once, so that one feed with slow work holds up no other.
const CLOSED_AT_ONCE: usize = 256;

type LockedSlot = tokio::sync::OwnedMutexGuard<Slot>;

pub(crate) struct Catalog {
    home: Arc<Home>,
    tasks: Tasks,
    observer: Arc<dyn FeedObserver>,
    /// Held while a feed is added, changed or removed.
    admin: tokio::sync::Mutex<()>,
    index: Mutex<Index>,
}

/// Is told of each open feed. None of these may block.
pub(crate) trait FeedObserver: Send + Sync {
    /// Whether a feed that nobody uses must be open all the same.
    fn has_work_for(&self, replica: &Replica) -> bool;
    fn opened(&self, replica: &Arc<Replica>);
    /// The feed's settings have changed.
    fn reconfigured(&self, replica: &Replica);
    fn closing(&self, replica: &Replica);
}

/// A feed as [`Catalog::inspect`] finds it.
pub(crate) enum Inspected {
    Open(Arc<Replica>),
    Resting(Arc<Holdings>),
}

impl Catalog {
    /// Lists the feeds of `home`, and opens none yet.
    pub async fn new(
        home: Home,
        tasks: Tasks,
        observer: Arc<dyn FeedObserver>,
    ) -> Result<Arc<Self>> {
        let home = Arc::new(home);
        let listed = home.clone();
        let index = Mutex::new(tasks.blocking(move || Index::read(&listed)).await??);
        Ok(Arc::new(Self { home, tasks, observer, admin: Default::default(), index }))
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn entries(&self) -> Vec<Arc<FeedEntry>> {
        self.index.lock().entries()
    }

    pub fn find(&self, target: &Target) -> Result<Arc<FeedEntry>> {
        self.index.lock().find(target)
    }

    /// Unlike [`Self::find`], this takes no name for the start of a key.
    pub fn named(&self, name: &str) -> Result<Option<Arc<FeedEntry>>> {
        self.index.lock().named(name)
    }

    /// A feed's name, unless another feed has it too.
    pub fn own_name(&self, settings: &Settings) -> Option<String> {
        settings.name().filter(|name| self.named(name).is_ok())
    }

    pub fn with_id(&self, id: DiscoveryKey) -> Option<Arc<FeedEntry>> {
        self.index.lock().with_id(id)
    }

    pub fn contains(&self, entry: &Arc<FeedEntry>) -> bool {
        self.index.lock().contains(entry)
    }

    /// Fails if `name` is new to the feed `key`, and another has it.
    pub fn check_name_is_free(&self, key: Key, name: Option<&str>) -> Result<()> {
        self.index.lock().check_name_is_free(key, name)
    }

    /// Fails if `name` may be that of a feed whose record cannot be read.
    pub fn check_no_unread_record_hides(&self, name: &str) -> Result<()> {
        self.index.lock().check_no_unread_record_hides(name)
    }

    pub fn name_clashes(&self) -> Vec<NameClash> {
        self.index.lock().name_clashes()
    }

    /// Fails unless a feed with this key and this name can be added.
    pub fn check_is_new(&self, key: Key, name: Option<&str>) -> Result<()> {
        let index = self.index.lock();
        index.check_key_is_free(key)?;
        index.check_name_is_free(key, name)
    }

    /// Opens a feed's files, unless they are open. A failure is tried again on the next call.
    pub async fn open(&self, entry: &FeedEntry) -> Result<Arc<Replica>> {
        let slot = entry.slot.clone().lock_owned().await;
        match &*slot {
            Slot::Open(replica) => return Ok(replica.clone()),
            Slot::Unusable(error) => return Err(error.clone()),
            Slot::Closed | Slot::Resting(_) => {}
        }
        let (replica, mut slot) = self.load(entry, slot).await?;
        self.keep_open(&mut slot, &replica);
        Ok(replica)
    }

    /// Recovers and checks a feed that has not been looked at. It then rests, unless there is work
    /// to do for it or something is wrong with it.
    pub async fn inspect(&self, entry: &FeedEntry) -> Result<Inspected> {
        let slot = entry.slot.clone().lock_owned().await;
        match &*slot {
            Slot::Open(replica) => return Ok(Inspected::Open(replica.clone())),
            Slot::Resting(holdings) => return Ok(Inspected::Resting(holdings.clone())),
            Slot::Unusable(error) => return Err(error.clone()),
            Slot::Closed => {}
        }
        let (replica, mut slot) = self.load(entry, slot).await?;
        if replica.can_rest() && !self.observer.has_work_for(&replica) {
            let holdings = Arc::new(Holdings::of(&replica));
            *slot = Slot::Resting(holdings.clone());
            return Ok(Inspected::Resting(holdings));
        }
        self.keep_open(&mut slot, &replica);
        Ok(Inspected::Open(replica))
    }

    /// Adds an empty feed. Without a secret key, it is a copy to fetch into.
    pub async fn create(
        self: &Arc<Self>,
        key: Key,
        secret: Option<SecretKey>,
        hash: HashKind,
        header: Header,
        name: Option<String>,
    ) -> Result<()> {
        let home = self.home.clone();
        let stage = move || {
            let staged = home.stage()?;
            let folder = Folder::new(OsFolder::new(staged.path(), ""));
            Store::create(&folder, &key, secret.as_ref(), hash)?;
            if let Some(secret) = secret.filter(|_| header.is_encrypted) {
                write_read_key(staged.path(), ReadKey::derive(&secret))?;
            }
            if let Some(block) = header.to_block() {
                let store = Arc::new(Store::open(folder)?);
                let block = Blocks::chunked(block.into(), HEADER_SIZE);
                store.begin_append()?.write(&block)?.commit()?;
                store.checkpoint()?;
            }
            Ok::<_, Error>(staged)
        };
        let staged = self.tasks.blocking(stage).await??;
        let mut record = Record { name, ..Record::default() };
        record.set_header(header);
        self.install(staged, key, record).await
    }

    /// Adds an empty copy of a feed, to fetch into.
    pub async fn add_copy(self: &Arc<Self>, key: Key) -> Result<()> {
        self.create(key, None, HashKind::default(), Header::PLAIN_LOG, None).await
    }

    /// Makes a feed that was written into a staging folder part of the home.
    pub async fn install(
        self: &Arc<Self>,
        staged: TempDir,
        key: Key,
        record: Record,
    ) -> Result<()> {
        let written = record.clone();
        let write = move || {
            if written != Record::default() {
                written.write(staged.path())?;
            }
            Ok::<_, Error>(staged)
        };
        let staged = self.tasks.blocking(write).await??;
        self.exclusively(|catalog| async move {
            catalog.check_is_new(key, record.name.as_deref())?;
            let home = catalog.home.clone();
            catalog.tasks.blocking(move || home.install(staged, key)).await??;
            catalog.index.lock().add(FeedEntry::new(key, &catalog.home, Ok(record)));
            Ok(())
        })
        .await
    }

    /// Changes a feed's record, and gives it `name` if there is one.
    pub async fn update(
        self: &Arc<Self>,
        entry: Arc<FeedEntry>,
        name: Option<String>,
        change: impl FnOnce(&mut Record) + Send + 'static,
    ) -> Result<()> {
        self.exclusively(|catalog| async move {
            let (key, old_name) = (entry.settings.key(), entry.settings.name());
            catalog.check_name_is_free(key, name.as_deref())?;
            let replica = catalog.open(&entry).await?;
            let files = replica.use_files().await?;
            let settings = entry.settings.clone();
            let update = move || {
                let _files = files;
                settings.update(|record| {
                    record.name = name.or(record.name.take());
                    change(record);
                })
            };
            catalog.tasks.blocking(update).await??;
            catalog.index.lock().rename(key, old_name, entry.settings.name());
            catalog.observer.reconfigured(&replica);
            replica.notify();
            Ok(())
        })
        .await
    }

    pub async fn remove(self: &Arc<Self>, entry: Arc<FeedEntry>) -> Result<()> {
        self.remove_if(entry, |_, _| true).await
    }

    /// Removes a feed if it is provisional and has no handle.
    pub async fn remove_if_unused(self: &Arc<Self>, entry: Arc<FeedEntry>) -> Result<()> {
        let is_unused = |entry: &FeedEntry, slot: &Slot| {
            !entry.has_handles() && matches!(slot, Slot::Open(replica) if replica.is_provisional())
        };
        self.remove_if(entry, is_unused).await
    }

    /// Makes every feed durable, and closes it. The error is the first that could not be flushed.
    pub async fn close_all(self: &Arc<Self>) -> Result<()> {
        let mut first_error = Ok(());
        let close = |entry| self.clone().close(entry);
        let mut closing = AtOnce::new(CLOSED_AT_ONCE, self.entries().into_iter().map(close));
        while let Some(closed) = closing.next().await {
            first_error = first_error.and(closed);
        }
        first_error
    }

    /// Recovery writes to the files, so `slot` stays locked to its end even if the caller goes away.
    async fn load(
        &self,
        entry: &FeedEntry,
        slot: LockedSlot,
    ) -> Result<(Arc<Replica>, LockedSlot)> {
        let (settings, home) = (entry.settings.clone(), self.home.clone());
        let closing = self.tasks.stop.child_token();
        let load = move || {
            let store = open_store(&settings).map_err(|error| {
                error.context(format_args!("cannot open {}", settings.folder().display()))
            })?;
            settings.read_keys().load(settings.folder(), settings.key());
            let replica = Replica::new(store, settings, home, closing);
            // On a failure, the next checkpoint tries again.
            _ = replica.finish_clearing(IfPinned::Wait);
            replica.learn_kind();
            Ok((Arc::new(replica), slot))
        };
        self.tasks.blocking(load).await?
    }

    fn keep_open(&self, slot: &mut Slot, replica: &Arc<Replica>) {
        *slot = Slot::Open(replica.clone());
        self.observer.opened(replica);
        replica.notify();
    }

    async fn remove_if(
        self: &Arc<Self>,
        entry: Arc<FeedEntry>,
        condition: fn(&FeedEntry, &Slot) -> bool,
    ) -> Result<()> {
        self.exclusively(|catalog| async move {
            let mut slot = entry.slot.lock().await;
            if !catalog.contains(&entry) || !condition(&entry, &slot) {
                return Ok(());
            }
            if let Slot::Open(replica) = &*slot {
                catalog.retire(replica).await;
                let replica = replica.clone();
                *slot = Slot::Closed;
                // Should the feed have to stay, it then lacks nothing that it held.
                _ = catalog.tasks.blocking(move || replica.store().checkpoint()).await;
            }
            let deleted = catalog.delete(&entry).await;
            if catalog.contains(&entry) {
                drop(slot);
                _ = catalog.open(&entry).await;
            } else {
                *slot = Slot::Unusable(Error::closed());
            }
            deleted
        })
        .await
    }

    async fn close(self: Arc<Self>, entry: Arc<FeedEntry>) -> Result<()> {
        let slot =
            std::mem::replace(&mut *entry.slot.lock().await, Slot::Unusable(Error::closed()));
        let Slot::Open(replica) = slot else { return Ok(()) };
        self.retire(&replica).await;
        if replica.is_provisional() {
            return self.delete(&entry).await;
        }
        let feed = entry.settings.label();
        match self.tasks.blocking(move || replica.checkpoint()).await? {
            // An append is durable without a checkpoint, and a download is fetched again.
            Err(error) if error.is_out_of_space() => {
                warn!(feed, error = error.to_string(), "no room for a last checkpoint");
                Ok(())
            }
            flushed => {
                flushed.map_err(|error| error.context(format_args!("cannot flush feed {feed}")))
            }
        }
    }

    /// Ends all work on a feed.
    async fn retire(&self, replica: &Replica) {
        replica.closing().cancel();
        self.observer.closing(replica);
        replica.close_files().await;
    }

    async fn delete(&self, entry: &FeedEntry) -> Result<()> {
        let (home, key) = (self.home.clone(), entry.settings.key());
        let discarded = self.tasks.blocking(move || home.discard(key)).await??;
        self.index.lock().remove(key);
        self.home.changed_feeds().mark(key);
        let delete =
            move || fs::remove_dir_all(&discarded).map_err(Error::io("delete", &discarded));
        let deleted = self.tasks.blocking(delete).await?;
        deleted.map_err(|error| error.context("the feed is removed, but its space is not free"))
    }

    /// Runs `work` under the admin lock, and to its end even if the caller goes away.
    async fn exclusively<F: Future<Output = Result<()>> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>) -> F,
    ) -> Result<()> {
        let (catalog, work) = (self.clone(), work(self.clone()));
        let work = async move {
            let _admin = catalog.admin.lock().await;
            work.await
        };
        self.tasks.detach(work).await?
    }
}

fn open_store(settings: &Settings) -> Result<Store> {
    let store = Store::open(Folder::new(OsFolder::new(settings.folder(), "")))?;
    if store.key() != settings.key() {
        return Err(Error::new(ErrorKind::Damaged, "the key file is that of another feed"));
    }
    Ok(store)
}
