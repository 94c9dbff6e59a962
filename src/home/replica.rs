//! An open feed, with what the node keeps beside it in memory.

use std::path::PathBuf;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{RwLock, watch};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::arrivals::Arrivals;
use super::deliveries::Deliveries;
use super::folder::Home;
use super::followers::Followers;
use super::gone::GoneBlocks;
use super::pins::Pins;
use super::pruning::Pruning;
use super::queue::AppendQueue;
use super::record::Record;
use super::settings::Settings;
use super::suppliers::Suppliers;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{AcceptError, AppendError, Changes, Store, Summary};
use crate::keys::DiscoveryKey;
use crate::merkle::ProofError;
use crate::names::PeerAddr;
use crate::runs::Runs;
use crate::trees::versions::{FeedKind, Header};

pub(crate) struct Replica {
    id: DiscoveryKey,
    store: Arc<Store>,
    settings: Arc<Settings>,
    /// Keeps the home locked for as long as anything can still write to this feed.
    home: Arc<Home>,
    kind: OnceLock<FeedKind>,
    changed: watch::Sender<()>,
    closing: CancellationToken,
    /// Read-locked by work on the files. `false` once the folder is no longer ours.
    is_open: Arc<RwLock<bool>>,
    appends: AppendQueue,
    /// Orders a writer's appends against longer heads from peers.
    catching_up: Mutex<()>,
    pause: Mutex<Option<Pause>>,
    /// Blocks that were dropped as damaged and are not back yet.
    damaged: Mutex<Runs>,
    /// The next checkpoint records these four.
    learned_peers: Mutex<Vec<PeerAddr>>,
    followers: Mutex<Followers>,
    suppliers: Mutex<Suppliers>,
    gone: GoneBlocks,
    /// Counts the readers that follow the feed.
    followed_by: AtomicUsize,
    deliveries: Deliveries,
    /// Held while blocks expire, and holds what the last attempt has left to say.
    expiry: Mutex<ExpiryState>,
    /// Blocks have expired since the scheduler was last told what is wanted.
    has_new_start: AtomicBool,
    /// Only readers that store nothing have used the feed.
    is_passing: AtomicBool,
    arrivals: Arrivals,
    pins: Pins,
    /// Held while versions are pruned.
    pruning: tokio::sync::Mutex<Pruning>,
    is_suspended: AtomicBool,
    /// The bytes that readers have found room for, and are fetching.
    reserved: Arc<AtomicU64>,
}

#[derive(Default)]
pub(super) struct ExpiryState {
    pub last_age_check: Option<AgeCheck>,
    pub logged_failure: Option<Error>,
}

/// The blocks below `due` were older than `age` at that time.
pub(super) struct AgeCheck {
    pub at: Instant,
    pub age: Duration,
    pub due: u64,
}

/// Why nothing is fetched for a feed.
#[derive(Clone)]
pub(crate) struct Pause {
    pub reason: Error,
    /// The bytes that must fit before anything is fetched again.
    pub room_needed: u64,
}

/// Why something that a peer sent was not stored.
pub(crate) enum NotStored {
    /// It does not verify.
    Invalid(ProofError),
    /// It would overwrite blocks that are held.
    Overlap(Error),
    /// The disk is full or failing, or the size cap is reached.
    Unwritten(Error),
    /// The feed has forked or is closed, or the blocks have expired on their way.
    Stopped,
}

/// Keeps a feed's folder from being closed or deleted.
pub(crate) type FilesInUse = tokio::sync::OwnedRwLockReadGuard<bool>;

impl Replica {
    pub(super) fn new(
        store: Store,
        settings: Arc<Settings>,
        home: Arc<Home>,
        closing: CancellationToken,
    ) -> Self {
        let record = settings.read(Record::clone);
        let damaged: Runs = record.damaged.iter().cloned().collect();
        let kind = match record.kind() {
            kind if record.is_encrypted() => OnceLock::from(kind),
            kind @ (FeedKind::Kv | FeedKind::Folder) => OnceLock::from(kind),
            _ => OnceLock::new(),
        };
        Self {
            id: store.key().discovery_key(),
            damaged: Mutex::new(store.held(|held| damaged.without(held))),
            store: store.into(),
            settings,
            home,
            kind,
            changed: watch::Sender::new(()),
            closing,
            is_open: Arc::new(RwLock::new(true)),
            appends: AppendQueue::default(),
            catching_up: Mutex::new(()),
            pause: Mutex::new(None),
            learned_peers: Mutex::new(record.peers),
            followers: Mutex::new(Followers::new(record.followers)),
            suppliers: Mutex::new(record.suppliers),
            gone: GoneBlocks::new(record.gone.into_iter().collect()),
            followed_by: AtomicUsize::new(0),
            deliveries: Deliveries::default(),
            expiry: Mutex::default(),
            has_new_start: AtomicBool::new(false),
            is_passing: AtomicBool::new(false),
            arrivals: Arrivals::default(),
            pins: Pins::default(),
            pruning: Default::default(),
            is_suspended: AtomicBool::new(false),
            reserved: Arc::default(),
        }
    }

    pub fn id(&self) -> DiscoveryKey {
        self.id
    }

    pub fn store(&self) -> &Arc<Store> {
        &self.store
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn home(&self) -> &Home {
        &self.home
    }

    pub fn appends(&self) -> &AppendQueue {
        &self.appends
    }

    pub fn gone(&self) -> &GoneBlocks {
        &self.gone
    }

    pub fn suppliers(&self) -> parking_lot::MutexGuard<'_, Suppliers> {
        self.suppliers.lock()
    }

    pub fn add_following_reader(&self) {
        self.followed_by.fetch_add(1, SeqCst);
    }

    pub fn remove_following_reader(&self) {
        self.followed_by.fetch_sub(1, SeqCst);
    }

    pub(super) fn has_following_reader(&self) -> bool {
        self.followed_by.load(SeqCst) > 0
    }

    pub fn deliveries(&self) -> &Deliveries {
        &self.deliveries
    }

    pub(super) fn catching_up(&self) -> parking_lot::MutexGuard<'_, ()> {
        self.catching_up.lock()
    }

    pub(super) fn expiry(&self) -> parking_lot::MutexGuard<'_, ExpiryState> {
        self.expiry.lock()
    }

    pub fn note_new_start(&self) {
        self.has_new_start.store(true, SeqCst);
    }

    /// Whether blocks have expired since the last call.
    pub fn take_new_start(&self) -> bool {
        self.has_new_start.swap(false, SeqCst)
    }

    pub fn arrivals(&self) -> &Arrivals {
        &self.arrivals
    }

    pub(super) fn reserved(&self) -> &Arc<AtomicU64> {
        &self.reserved
    }

    pub fn pins(&self) -> &Pins {
        &self.pins
    }

    pub fn pruning(&self) -> &tokio::sync::Mutex<Pruning> {
        &self.pruning
    }

    /// Whether only the blocks that something waits for are fetched, despite a subscription.
    pub fn is_suspended(&self) -> bool {
        self.is_suspended.load(SeqCst)
    }

    pub fn set_suspended(&self, is_suspended: bool) {
        self.is_suspended.store(is_suspended, SeqCst);
        self.note_new_start();
    }

    pub fn label(&self) -> String {
        self.settings.label()
    }

    /// Cancelled when the feed is removed or the node stops.
    pub fn closing(&self) -> &CancellationToken {
        &self.closing
    }

    /// Fails once the feed is closed.
    pub async fn use_files(&self) -> Result<FilesInUse> {
        let is_open = self.is_open.clone().read_owned().await;
        if *is_open { Ok(is_open) } else { Err(Error::closed()) }
    }

    /// Waits for the work on the files that has begun, and refuses more.
    pub(super) async fn close_files(&self) {
        *self.is_open.write().await = false;
    }

    /// Signalled whenever the feed or the state of one of its peers changes.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }

    pub fn notify(&self) {
        self.changed.send_replace(());
        self.home.changed_feeds().mark(self.store.key());
    }

    /// Waits without a limit, but not for a feed that has forked or closed.
    pub async fn wait_until(&self, condition: impl Fn(Summary) -> bool) -> Result<()> {
        let mut changes = self.changes();
        while !condition(self.store.summary()) {
            if self.store.summary().forked {
                return Err(self.fork_error());
            }
            let woken = self.closing.run_until_cancelled(changes.changed()).await;
            _ = woken.ok_or_else(Error::closed)?;
        }
        Ok(())
    }

    /// `None` until block 0 has been seen.
    pub fn kind(&self) -> Option<FeedKind> {
        self.kind.get().copied()
    }

    /// Reads block 0, once it is held. Blocking.
    pub fn learn_kind(&self) {
        if self.kind().is_none()
            && self.store.first_gap(0..1).is_none()
            && let Ok(header) = Header::read(&self.store)
        {
            self.settings.note_header(header);
            _ = self.kind.set(header.kind);
        }
    }

    /// Whether the node looks after this feed by itself.
    pub fn is_kept(&self) -> bool {
        self.store.is_writable() || self.settings.following().is_some()
    }

    /// Whether it is sound, and has nothing to be done that its own settings or files call for.
    pub(super) fn can_rest(&self) -> bool {
        self.settings.following().is_none()
            && !self.settings.retention().is_limited()
            && !self.is_provisional()
            && !self.needs_checkpoint()
            && self.problem().is_none()
    }

    /// Whether the feed is not known to be a map or a folder.
    pub fn is_log(&self) -> bool {
        self.kind().unwrap_or_else(|| self.settings.read(Record::kind)) == FeedKind::Log
    }

    /// Whether the feed is known to be a map or a folder of a format that this version can read.
    pub fn has_versions(&self) -> bool {
        matches!(self.kind(), Some(FeedKind::Kv | FeedKind::Folder))
    }

    /// Whether the feed exists only because someone began to read it, and nothing is kept of it.
    pub fn is_provisional(&self) -> bool {
        // A header comes unasked.
        let holds_nothing = || self.store.held(|held| held.end() <= u64::from(self.has_header()));
        let is_empty =
            self.store.summary().length == 0 || (self.is_passing.load(SeqCst) && holds_nothing());
        is_empty
            && self.settings.is_anonymous()
            && self.settings.read(|record| record.cursors.is_empty() && record.retention.is_none())
            && !self.store.is_writable()
    }

    /// Lets a provisional feed stay so when heads arrive.
    pub fn keep_provisional(&self) {
        self.is_passing.fetch_or(self.is_provisional(), SeqCst);
    }

    pub fn pause(&self) -> Option<Pause> {
        self.pause.lock().clone()
    }

    /// Returns the pause that the feed had.
    pub fn replace_pause(&self, pause: Option<Pause>) -> Option<Pause> {
        std::mem::replace(&mut self.pause.lock(), pause)
    }

    /// The blocks that were dropped as damaged and are not back yet.
    pub fn damaged(&self) -> Runs {
        self.damaged.lock().clone()
    }

    /// Returns whether [`Self::damaged`] may have changed.
    pub fn track_damage(&self, changes: &Changes) -> bool {
        let mut damaged = self.damaged.lock();
        if damaged.is_empty() && changes.damaged.is_empty() {
            return false;
        }
        damaged.insert_all(&changes.damaged);
        damaged.remove_all(&changes.gained);
        true
    }

    /// Stops wanting damaged `blocks` back.
    pub fn forget_damage(&self, blocks: &Runs) {
        self.damaged.lock().remove_all(blocks);
    }

    pub fn learned_peers(&self) -> Vec<PeerAddr> {
        self.learned_peers.lock().clone()
    }

    /// Returns whether they differ afterwards.
    pub fn change_learned_peers(&self, change: impl FnOnce(&mut Vec<PeerAddr>)) -> bool {
        let mut peers = self.learned_peers.lock();
        let before = peers.clone();
        change(&mut peers);
        *peers != before
    }

    /// On a writer, some of the daemons that have come for the feed.
    pub fn followers(&self) -> Vec<PeerAddr> {
        let length = self.store.summary().length;
        self.followers.lock().at(length)
    }

    pub fn add_follower(&self, peer: PeerAddr) {
        self.followers.lock().add(peer);
    }

    /// Notes which followers did not answer. They are forgotten if the feed grows without them.
    pub fn set_silent_followers(&self, silent: Vec<PeerAddr>) {
        let length = self.store.summary().length;
        self.followers.lock().set_silent(silent, length);
    }

    /// The gravest thing that is wrong with the feed.
    pub fn problem(&self) -> Option<Error> {
        let summary = self.store.summary();
        if summary.forked {
            return Some(self.fork_error());
        }
        if let Some(pause) = self.pause() {
            return Some(pause.reason.context("paused"));
        }
        if summary.head_damaged {
            return Some(AppendError::HeadDamaged.into());
        }
        if let Err(error @ AppendError::WrongSecret) = self.store.check_writable() {
            return Some(error.into());
        }
        if let Err(behind) = self.check_caught_up() {
            return Some(behind);
        }
        let damaged = self.damaged.lock().count();
        let message = format_args!("{damaged} damaged blocks wait to be fetched again");
        (damaged > 0).then(|| Error::new(ErrorKind::Verification, message))
    }

    pub fn fork_evidence(&self) -> PathBuf {
        self.settings.folder().join("fork")
    }

    pub fn fork_error(&self) -> Error {
        let message = format!(
            "the writer has signed two histories, so the feed has stopped; the evidence is {}",
            self.fork_evidence().display()
        );
        Error::new(ErrorKind::Forked, message)
    }
}

impl From<AcceptError> for NotStored {
    fn from(error: AcceptError) -> Self {
        match error {
            AcceptError::Invalid(error) => Self::Invalid(error),
            AcceptError::Overlap(_) => Self::Overlap(error.into()),
            AcceptError::OverCap(_) | AcceptError::Storage(_) => Self::Unwritten(error.into()),
            AcceptError::Forked => Self::Stopped,
        }
    }
}
