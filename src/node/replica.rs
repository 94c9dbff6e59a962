//! An open feed, with what the node keeps beside it in memory.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock, watch};
use tokio_util::sync::CancellationToken;

use super::append::Queue;
use super::home::Home;
use super::record::{Record, Settings};
use super::story::Story;
use super::swarm::Sources;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{AcceptError, Append, AppendError, Store, Summary};
use crate::keys::DiscoveryKey;
use crate::merkle::MAX_LENGTH;
use crate::names::{Interval, PeerAddr};
use crate::runs::Runs;
use crate::trees::versions::{FeedKind, HEADER_SIZE};

pub(super) struct Replica {
    pub id: DiscoveryKey,
    pub store: Arc<Store>,
    pub settings: Arc<Settings>,
    /// Signalled whenever the feed or the state of one of its peers changes.
    pub changed: watch::Sender<()>,
    /// Cancelled when the feed is removed or the node stops.
    pub closing: CancellationToken,
    /// Read-locked by work on the files. `false` once the folder is no longer ours.
    pub is_open: Arc<RwLock<bool>>,
    /// The peers that a serving node keeps this feed in touch with.
    pub standing: Mutex<Option<Sources>>,
    pub appends: Queue,
    pub story: Mutex<Story>,
    pub health: Mutex<Health>,
    /// Counts the bytes that peers have brought.
    pub fetched: AtomicU64,
    /// Brings the next checkpoint forward.
    pub checkpoint_due: Notify,
    /// Counts the proofs from peers that did not verify.
    pub rejections: AtomicU64,
    /// Orders a writer's appends against longer heads from peers.
    catching_up: Mutex<()>,
    /// Keeps the home locked for as long as anything can still write to this feed.
    pub home: Arc<Home>,
    kind: OnceLock<FeedKind>,
}

#[derive(Default)]
pub(super) struct Health {
    /// Why nothing is fetched, and how many bytes must fit before it is again.
    pub paused: Option<(Error, u64)>,
    /// Blocks that were dropped as damaged and are not back yet.
    pub damaged: Runs,
    /// Peers that were learned, and that the next checkpoint remembers.
    pub peers: Vec<PeerAddr>,
    pub upkeep_running: bool,
}

impl Replica {
    pub fn new(
        store: Store,
        settings: Arc<Settings>,
        home: Arc<Home>,
        closing: CancellationToken,
    ) -> Self {
        let damaged: Runs = settings.read(|record| record.damaged.iter().cloned().collect());
        Self {
            health: Mutex::new(Health {
                damaged: store.held(|held| damaged.without(held)),
                peers: settings.read(|record| record.peers.clone()),
                ..Health::default()
            }),
            home,
            kind: settings
                .read(|record| {
                    Some(record.kind).filter(|kind| matches!(kind, FeedKind::Kv | FeedKind::Folder))
                })
                .map_or_else(OnceLock::new, OnceLock::from),
            id: store.key().discovery_key(),
            story: Mutex::new(Story::new(store.summary())),
            store: store.into(),
            settings,
            changed: watch::Sender::new(()),
            closing,
            is_open: Arc::new(RwLock::new(true)),
            standing: Mutex::new(None),
            appends: Queue::default(),
            fetched: AtomicU64::new(0),
            checkpoint_due: Notify::new(),
            rejections: AtomicU64::new(0),
            catching_up: Mutex::new(()),
        }
    }

    pub fn label(&self) -> String {
        self.settings.label()
    }

    /// `None` until block 0 has been seen.
    pub fn kind(&self) -> Option<FeedKind> {
        self.kind.get().copied()
    }

    /// Reads block 0, once it is held. Blocks.
    pub fn learn_kind(&self) {
        if self.kind().is_none()
            && self.store.first_gap(0..1).is_none()
            && let Ok(header) = self.store.first_block(HEADER_SIZE)
        {
            let kind = header.map_or(FeedKind::Log, |header| FeedKind::of(header.blocks.data()));
            // On a failure it is read again after the next start.
            _ = self.settings.update(|record| record.kind = kind);
            _ = self.kind.set(kind);
        }
    }

    /// Waits without a limit, but not for a feed that has forked or closed.
    pub async fn wait_until(&self, condition: impl Fn(Summary) -> bool) -> Result<()> {
        let mut changed = self.changed.subscribe();
        while !condition(self.store.summary()) {
            if self.store.summary().forked {
                return Err(self.fork_error());
            }
            _ = self
                .closing
                .run_until_cancelled(changed.changed())
                .await
                .ok_or_else(Error::closed)?;
        }
        Ok(())
    }

    pub fn pause_reason(&self) -> Option<Error> {
        self.health.lock().paused.as_ref().map(|(reason, _)| reason.clone())
    }

    /// Whether the node looks after this feed by itself.
    pub fn is_kept(&self) -> bool {
        self.store.is_writable() || self.settings.following().is_some()
    }

    pub fn needs_checkpoint(&self) -> bool {
        let peers = self.health.lock().peers.clone();
        self.store.needs_checkpoint() || self.settings.read(|record| record.peers != peers)
    }

    /// The blocks that this node means to hold: a writer's all, a subscriber's choice.
    pub fn wanted(&self) -> Option<Runs> {
        let blocks = if self.store.is_writable() {
            Interval::default()
        } else {
            self.settings.following()?.blocks
        };
        Some(
            Runs::from(blocks.up_to(MAX_LENGTH))
                .without(&self.settings.read(|record| record.cleared())),
        )
    }

    /// Fails while a writer has still to fetch its own blocks back from its peers.
    fn check_caught_up(&self) -> Result<()> {
        let Some(owed) = self.settings.read(|record| record.owed.clone()) else { return Ok(()) };
        let mut owed = Runs::from(owed);
        owed.remove_all(&self.settings.read(Record::cleared));
        match self.store.held(|held| owed.without(held).count()) {
            0 => Ok(()),
            behind => Err(Error::new(
                ErrorKind::NotWritable,
                format_args!(
                    "this copy is behind its peers, and must first fetch {behind} of its \
                     own blocks back from them"
                ),
            )),
        }
    }

    /// Runs `accept`, which may store a head. Blocks.
    ///
    /// A writer that is shown a longer head was restored from a backup. That is recorded at once,
    /// so that it refuses appends also if it restarts before the head is durable.
    pub fn accept(
        &self,
        accept: impl FnOnce(&Store) -> Result<(), AcceptError>,
    ) -> Result<Result<(), AcceptError>> {
        if !self.store.is_writable() {
            return Ok(accept(&self.store));
        }
        let _catching_up = self.catching_up.lock();
        let ours = self.store.summary().length;
        let accepted = accept(&self.store);
        let shown = self.store.shown_length();
        if shown > ours {
            self.settings.update(|record| {
                let owed = record.owed.get_or_insert(ours..shown);
                owed.end = owed.end.max(shown);
            })?;
        }
        Ok(accepted)
    }

    /// Begins an append, unless the writer is behind. Blocks.
    pub fn begin_append(&self) -> Result<Append> {
        let _catching_up = self.catching_up.lock();
        // A fork is the graver cause.
        if self.store.summary().forked {
            return Err(AppendError::Forked.into());
        }
        self.check_caught_up()?;
        self.settings.update(|record| record.owed = None)?;
        Ok(self.store.begin_append()?)
    }

    /// Makes durable what the feed holds, its damaged blocks and its learned peers. Blocks.
    pub fn checkpoint(&self) -> Result<()> {
        self.store.checkpoint()?;
        self.settings.update(|record| {
            let health = self.health.lock();
            (record.damaged, record.peers) =
                (health.damaged.iter().collect(), health.peers.clone());
        })
    }

    /// The gravest thing that is wrong with the feed.
    pub fn problem(&self) -> Option<Error> {
        let summary = self.store.summary();
        let damaged = self.health.lock().damaged.count();
        let damage = || {
            Error::new(
                ErrorKind::Verification,
                format_args!("{damaged} damaged blocks wait to be fetched again"),
            )
        };
        (summary.forked.then(|| self.fork_error()))
            .or_else(|| self.pause_reason().map(|reason| reason.context("paused")))
            .or_else(|| summary.head_damaged.then(|| AppendError::HeadDamaged.into()))
            .or_else(|| {
                self.store
                    .check_writable()
                    .err()
                    .filter(|error| matches!(error, AppendError::WrongSecret))
                    .map(Into::into)
            })
            .or_else(|| self.check_caught_up().err())
            .or_else(|| (damaged > 0).then(damage))
    }

    pub fn fork_error(&self) -> Error {
        let evidence = self.settings.folder.join("fork");
        let message = format!(
            "the writer has signed two histories, so the feed has stopped; the evidence is {}",
            evidence.display()
        );
        Error::new(ErrorKind::Forked, message)
    }
}
