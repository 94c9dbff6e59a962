//! Finds a feed of the home by its name or its key.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::describe::Holdings;
use super::folder::Home;
use super::listing::map_feed_folders;
use super::name_table::{NameClash, NameTable};
use super::record::Record;
use super::replica::Replica;
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{DiscoveryKey, Key};
use crate::names::Target;
use crate::storage::Name;

/// Fewer digits would too often take a mistyped name, such as `a` or `db`, for some feed.
const MIN_PREFIX: usize = 4;

#[derive(Default)]
pub(super) struct Index {
    keys: BTreeMap<Key, Arc<FeedEntry>>,
    names: NameTable,
    ids: HashMap<DiscoveryKey, Arc<FeedEntry>>,
}

/// A feed's folder. Its files are opened on first use.
pub(crate) struct FeedEntry {
    pub(super) settings: Arc<Settings>,
    pub(super) slot: Arc<tokio::sync::Mutex<Slot>>,
    handles: AtomicUsize,
    /// It seems to be written here, and its record cannot be read, so its name is unknown.
    is_unknown_writer: bool,
}

pub(super) enum Slot {
    Closed,
    /// It was looked at, and closed again since it is sound and nothing has to be done for it.
    Resting(Arc<Holdings>),
    Open(Arc<Replica>),
    /// Its `feed.json` cannot be read, or it was removed.
    Unusable(Error),
}

impl FeedEntry {
    pub(super) fn new(key: Key, home: &Home, record: Result<Record>) -> Arc<Self> {
        let folder = home.feed_path(key);
        let may_be_writer = || folder.join(Name::SecretKey.as_str()).try_exists().unwrap_or(true);
        let is_unknown_writer = record.is_err() && may_be_writer();
        let (record, slot) = match record {
            Ok(record) => (record, Slot::Closed),
            Err(error) => (Record::default(), Slot::Unusable(error)),
        };
        let settings = Settings::new(key, folder, home.spare(), record).into();
        let (slot, handles) = (Arc::new(slot.into()), AtomicUsize::new(0));
        Arc::new(Self { settings, slot, handles, is_unknown_writer })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Forgets what was found of a resting feed. Returns whether it was one.
    pub async fn end_rest(&self) -> bool {
        let mut slot = self.slot.lock().await;
        let was_resting = matches!(*slot, Slot::Resting(_));
        if was_resting {
            *slot = Slot::Closed;
        }
        was_resting
    }

    /// Whether it is being looked at, or has yet to be.
    pub fn is_unchecked(&self) -> bool {
        self.slot.try_lock().ok().is_none_or(|slot| matches!(*slot, Slot::Closed))
    }

    pub fn add_handle(&self) {
        self.handles.fetch_add(1, SeqCst);
    }

    /// Returns whether that was the last.
    pub fn remove_handle(&self) -> bool {
        self.handles.fetch_sub(1, SeqCst) == 1
    }

    pub(super) fn has_handles(&self) -> bool {
        self.handles.load(SeqCst) > 0
    }
}

impl Index {
    /// Reads the record of every feed in the home. Blocking.
    pub fn read(home: &Home) -> Result<Self> {
        let mut index = Self::default();
        let read = |key| FeedEntry::new(key, home, Record::read(&home.feed_path(key)));
        map_feed_folders(home, read)?.into_iter().for_each(|entry| index.add(entry));
        Ok(index)
    }

    pub fn add(&mut self, entry: Arc<FeedEntry>) {
        let key = entry.settings.key();
        if let Some(name) = entry.settings.name() {
            self.names.add(name, key);
        }
        self.ids.insert(key.discovery_key(), entry.clone());
        self.keys.insert(key, entry);
    }

    pub fn remove(&mut self, key: Key) {
        if let Some(name) = self.keys.remove(&key).and_then(|entry| entry.settings.name()) {
            self.names.release(&name, key);
        }
        self.ids.remove(&key.discovery_key());
    }

    pub fn rename(&mut self, key: Key, old: Option<String>, new: Option<String>) {
        if old == new {
            return;
        }
        if let Some(old) = old {
            self.names.release(&old, key);
        }
        if let Some(new) = new {
            self.names.add(new, key);
        }
    }

    pub fn name_clashes(&self) -> Vec<NameClash> {
        self.names.clashes()
    }

    /// Fails if `name` may be that of a feed whose record cannot be read.
    pub fn check_no_unread_record_hides(&self, name: &str) -> Result<()> {
        let Some(entry) = self.keys.values().find(|entry| entry.is_unknown_writer) else {
            return Ok(());
        };
        let label = entry.settings.label();
        let message = format!(
            "no feed is named \"{name}\", but feed {label} may be, since its feed.json cannot be \
             read; repair that and restart. `feedmesh create` would make a feed with a new key, \
             which nobody follows"
        );
        Err(Error::new(ErrorKind::Damaged, message))
    }

    pub fn entries(&self) -> Vec<Arc<FeedEntry>> {
        self.keys.values().cloned().collect()
    }

    /// False once the feed is removed, also if another with its key has been added since.
    pub fn contains(&self, entry: &Arc<FeedEntry>) -> bool {
        self.keys.get(&entry.settings.key()).is_some_and(|listed| Arc::ptr_eq(listed, entry))
    }

    /// A name that no feed has may be the start of a key.
    pub fn find(&self, target: &Target) -> Result<Arc<FeedEntry>> {
        let found = match target {
            Target::Name(name) => match self.named(name)? {
                Some(entry) => Some(entry),
                None => self.with_prefix(name)?,
            },
            Target::Key(key) => self.keys.get(key).cloned(),
        };
        found.ok_or_else(|| no_such_feed(target))
    }

    /// Fails if two feeds have `name`.
    pub fn named(&self, name: &str) -> Result<Option<Arc<FeedEntry>>> {
        let owner =
            self.names.owner(name).map_err(|clash| Error::new(ErrorKind::Damaged, clash))?;
        Ok(owner.and_then(|key| self.keys.get(&key).cloned()))
    }

    pub fn with_id(&self, id: DiscoveryKey) -> Option<Arc<FeedEntry>> {
        self.ids.get(&id).cloned()
    }

    fn with_prefix(&self, text: &str) -> Result<Option<Arc<FeedEntry>>> {
        // Errors put a `*` behind the digits that they show.
        let prefix = text.strip_suffix('*').unwrap_or(text).to_ascii_lowercase();
        if prefix.is_empty() || !prefix.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Ok(None);
        }
        let has_prefix =
            |entry: &&Arc<FeedEntry>| entry.settings.key().to_string().starts_with(&prefix);
        let matches: Vec<_> = self.keys.values().filter(has_prefix).collect();
        let problem = match matches[..] {
            [] => return Ok(None),
            [entry] if prefix.len() >= MIN_PREFIX => return Ok(Some(entry.clone())),
            [_] => format!("the start of a key needs at least {MIN_PREFIX} digits"),
            _ => format!(
                "as the start of a key it is ambiguous among {} feeds; give more digits",
                matches.len()
            ),
        };
        let message = format!("this home has no feed named \"{text}\", and {problem}");
        Err(Error::new(ErrorKind::NoSuchFeed, message))
    }

    /// Fails if the feed is here already.
    pub fn check_key_is_free(&self, key: Key) -> Result<()> {
        let Some(entry) = self.keys.get(&key) else { return Ok(()) };
        let message = format!("this home already has that feed, as {}", entry.settings.label());
        Err(Error::new(ErrorKind::AlreadyExists, message))
    }

    /// Fails if `name` is new to the feed `key`, and another has it.
    pub fn check_name_is_free(&self, key: Key, name: Option<&str>) -> Result<()> {
        let Some(name) = name else { return Ok(()) };
        if self.keys.get(&key).is_some_and(|entry| entry.settings.name().as_deref() == Some(name)) {
            return Ok(());
        }
        match self.named(name)? {
            Some(_) => Err(Error::new(
                ErrorKind::AlreadyExists,
                format_args!("a feed named \"{name}\" exists already; choose another name"),
            )),
            None => Ok(()),
        }
    }
}

fn no_such_feed(target: &Target) -> Error {
    let message = match target {
        Target::Name(name) => format!("this home has no feed named \"{name}\""),
        Target::Key(key) => {
            format!("this home has no feed with the key {key}; use a link or --peer to fetch it")
        }
    };
    Error::new(ErrorKind::NoSuchFeed, message)
}
