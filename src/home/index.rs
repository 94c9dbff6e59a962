//! Finds a feed of the home by its name or its key.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use super::folder::Home;
use super::record::Record;
use super::replica::Replica;
use super::settings::Settings;
use crate::error::{Error, ErrorKind, Result};
use crate::keys::Key;
use crate::names::Target;

/// Fewer digits would too often take a mistyped name, such as `a` or `db`, for some feed.
const MIN_PREFIX: usize = 4;

#[derive(Default)]
pub(super) struct Index {
    keys: BTreeMap<Key, Arc<FeedEntry>>,
    names: HashMap<String, Key>,
}

/// A feed's folder. Its files are opened on first use.
pub(crate) struct FeedEntry {
    pub(super) settings: Arc<Settings>,
    pub(super) slot: tokio::sync::Mutex<Slot>,
    handles: AtomicUsize,
}

pub(super) enum Slot {
    Closed,
    Open(Arc<Replica>),
    /// Its `feed.json` cannot be read, or it was removed.
    Unusable(Error),
}

impl FeedEntry {
    pub fn settings(&self) -> &Settings {
        &self.settings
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
    /// Reads the record of every feed in the home. Blocks.
    pub fn read(home: &Home) -> Result<Self> {
        let mut index = Self::default();
        for key in home.feed_keys()? {
            index.add(key, home, Record::read(&home.feed_path(key)));
        }
        Ok(index)
    }

    pub fn add(&mut self, key: Key, home: &Home, record: Result<Record>) {
        let (record, slot) = match record {
            Ok(record) => (record, Slot::Closed),
            Err(error) => (Record::default(), Slot::Unusable(error)),
        };
        if let Some(name) = &record.name {
            self.names.entry(name.clone()).or_insert(key);
        }
        let settings = Settings::new(key, home.feed_path(key), home.spare(), record).into();
        let entry = FeedEntry { settings, slot: slot.into(), handles: AtomicUsize::new(0) };
        self.keys.insert(key, entry.into());
    }

    pub fn remove(&mut self, key: Key) {
        self.keys.remove(&key);
        self.names.retain(|_, named| *named != key);
    }

    pub fn rename(&mut self, key: Key, old: Option<String>, new: Option<String>) {
        if let Some(old) = old {
            self.names.remove(&old);
        }
        self.names.extend(new.map(|name| (name, key)));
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
            Target::Name(name) => match self.named(name) {
                Some(entry) => Some(entry),
                None => self.with_prefix(name)?,
            },
            Target::Key(key) => self.keys.get(key).cloned(),
        };
        found.ok_or_else(|| no_such_feed(target))
    }

    pub fn named(&self, name: &str) -> Option<Arc<FeedEntry>> {
        self.keys.get(self.names.get(name)?).cloned()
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

    /// Fails if `name` is that of another feed than `key`.
    pub fn check_name_is_free(&self, key: Key, name: Option<&str>) -> Result<()> {
        match name.and_then(|name| self.names.get_key_value(name)) {
            Some((name, other)) if *other != key => Err(Error::new(
                ErrorKind::AlreadyExists,
                format_args!("a feed named \"{name}\" exists already; choose another name"),
            )),
            _ => Ok(()),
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
