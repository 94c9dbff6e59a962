//! The handle to a map.

use std::sync::Arc;

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};

use super::Feed;
use super::items::{Items, Outlet};
use super::versioned::Versioned;
use super::walk::Walker;
use crate::error::{Error, ErrorKind, Result};
use crate::proto::question::Topic;
use crate::proto::{KeyPage, Lookup};
use crate::trees::kv::{self, Batch, KeyChange};
use crate::trees::question::{MAX_PAGE, Reply};
use crate::trees::versions::{BlockSource, Commit, FeedKind, Version};
use crate::trees::witness::ProofForm;

/// Small, since a piece is parsed on the reactor.
const LOAD_PIECE: usize = 64 << 10;

/// A versioned map from keys of up to 4 KiB to values of up to 16 MiB, kept in a feed.
/// In an encrypted feed, the largest value is 40 bytes smaller.
///
/// A read that the local copy cannot answer is one request to a peer, whose answer is verified
/// up to the writer's signature. Get a map from [`Feed::map`].
#[derive(Clone, Debug)]
pub struct Map(Versioned);

impl Feed {
    /// This feed as a map, at its newest version. Calls fail unless its kind is [`FeedKind::Kv`].
    pub fn map(&self) -> Map {
        Map(Versioned::new(self, FeedKind::Kv))
    }
}

impl Map {
    /// The same map, read at `version`. Commits still go on top of the newest.
    pub fn at(&self, version: u64) -> Self {
        Self(self.0.at(version))
    }

    /// The version that is read, with its root.
    pub async fn version(&self) -> Result<Commit> {
        Ok(self.0.ask(Topic::Lookup(Lookup::default())).await?.commit)
    }

    /// The value of `key`.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>> {
        match self.0.ask(Topic::Lookup(Lookup { keys: vec![key.as_ref().into()] })).await?.reply {
            Reply::Values(mut values) => Ok(values.pop().flatten()),
            _ => unreachable!("a lookup has values for its answer"),
        }
    }

    /// The keys that start with `prefix`, in byte order and all of one version. A peer is asked
    /// for them a page at a time.
    pub fn keys(&self, prefix: impl AsRef<[u8]>) -> Items<Vec<u8>> {
        self.keys_after(prefix, None)
    }

    /// Like [`Map::keys`], for those that come `after` a key.
    pub fn keys_after(&self, prefix: impl AsRef<[u8]>, after: Option<&[u8]>) -> Items<Vec<u8>> {
        let after = after.map(Vec::from);
        let mut page = KeyPage { prefix: prefix.as_ref().into(), after, limit: 128 };
        self.0.produce(|mut map, outlet| async move {
            let _pin = map.pin();
            loop {
                let answered = map.ask(Topic::Keys(page.clone())).await?;
                let Reply::Keys { keys, more } = answered.reply else {
                    unreachable!("a page has keys for its answer")
                };
                map.at = Some(answered.commit.version);
                page.after = keys.last().cloned();
                page.limit = MAX_PAGE.min(page.limit * 4);
                for key in keys {
                    outlet.offer(key).await?;
                }
                if !more {
                    return Ok(());
                }
            }
        })
    }

    /// Commits one new value.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Commit> {
        self.apply(std::mem::take(Batch::default().put(key, value))).await
    }

    /// Commits the deletion of one key.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Commit> {
        self.apply(std::mem::take(Batch::default().delete(key))).await
    }

    /// Commits all of `batch` or none of it, and returns once that is durable. An empty batch
    /// makes no version.
    pub async fn apply(&self, batch: Batch) -> Result<Commit> {
        let commit = async {
            batch.check().map_err(|reason| Error::new(ErrorKind::TooLarge, reason))?;
            let work = move |walker: &mut Walker| {
                let previous = Version::find(walker, FeedKind::Kv, None)?;
                if batch.is_empty() {
                    return Ok(previous.commit());
                }
                let version = kv::commit(walker, &previous, batch)?;
                walker.sign()?;
                Ok(version.commit())
            };
            let commit = self.0.feed.walk_to_commit(work).await?;
            self.0.feed.prune_if_due().await;
            Ok(commit)
        };
        commit.await.map_err(self.0.feed.failed("commit to"))
    }

    /// Commits JSON Lines such as `{"key": "…", "value": "…"}` as one batch. A null value deletes.
    ///
    /// The text may be UTF-8 or UTF-16, with any line ends and blank lines. If a line is wrong,
    /// the error names it, and nothing is committed. The batch is held in memory, so it is limited
    /// to 512 MiB of text and 4 million changes.
    pub async fn load(&self, mut input: impl AsyncRead + Unpin) -> Result<Commit> {
        let parse = async {
            self.0.feed.replica.store().check_writable()?;
            let (mut loader, mut piece) = (kv::Loader::default(), vec![0; LOAD_PIECE]);
            loop {
                let length = input.read(&mut piece).await?;
                loader.push(&piece[..length])?;
                if length == 0 {
                    return Ok(loader.into_batch());
                }
                tokio::task::yield_now().await;
            }
        };
        self.apply(parse.await.map_err(self.0.feed.failed("load into"))?).await
    }

    /// The version that is read, and then each earlier one that is not pruned.
    pub fn history(&self) -> Items<Commit> {
        self.0.history()
    }

    /// The keys under `prefix` that differ between version `from` and the version that is read,
    /// in byte order.
    pub fn diff(&self, from: u64, prefix: impl AsRef<[u8]>) -> Items<KeyChange> {
        let prefix = prefix.as_ref().to_vec();
        self.0.stream(move |walker, to, outlet| {
            let [from, to] = Versioned::pair(walker, from, to)?;
            send_diff(walker, [&from, &to], &prefix, outlet)
        })
    }

    /// The changes under `prefix` of each version after `after`, as they are committed. This
    /// never ends, and waits for missing blocks without a limit unless the handle has a timeout.
    pub fn watch(&self, mut after: u64, prefix: impl AsRef<[u8]>) -> Items<KeyChange> {
        let prefix: Arc<[u8]> = prefix.as_ref().into();
        self.0.produce(|mut map, outlet| async move {
            map.at = None;
            // The next changes are found by comparing with the last version that was gone through.
            let mut _pin = map.feed.replica.pins().pin(0);
            map.become_patient().await.map_err(map.feed.failed("watch"))?;
            // A wait for room on the disk must not keep older versions from being pruned.
            _pin = map.feed.replica.pins().pin(map.held_commit_up_to(after).await);
            loop {
                let (prefix, outlet) = (prefix.clone(), outlet.clone());
                let catch_up = move |walker: &mut Walker, newest: Version| {
                    for number in after..newest.number {
                        let new = newest.clone().seek(walker, number + 1)?;
                        let old = new.clone().seek(walker, number)?;
                        send_diff(walker, [&old, &new], &prefix, &outlet)?;
                    }
                    Ok((newest.number.max(after), walker.length()))
                };
                let length;
                (after, length) = map.walk(catch_up).await.map_err(map.feed.failed("watch"))?;
                _pin = map.feed.replica.pins().pin(length - 1);
                map.wait_beyond(length).await?;
            }
        })
    }

    /// Writes a proof of each key's value or absence, for [`check_proof`](crate::check_proof).
    pub async fn prove(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        mut output: impl AsyncWrite + Unpin,
    ) -> Result<()> {
        let keys = keys.into_iter().map(|key| key.as_ref().into()).collect();
        self.0.prove(Topic::Lookup(Lookup { keys }), ProofForm::Tree, &mut output).await.map(drop)
    }

    /// Writes a proof of all the keys that start with `prefix`, and that there are no others.
    pub async fn prove_keys(
        &self,
        prefix: impl AsRef<[u8]>,
        mut output: impl AsyncWrite + Unpin,
    ) -> Result<()> {
        let page = KeyPage { prefix: prefix.as_ref().into(), after: None, limit: 0 };
        self.0.prove(Topic::Keys(page), ProofForm::Tree, &mut output).await.map(drop)
    }
}

fn send_diff(
    walker: &mut Walker,
    versions: [&Version; 2],
    prefix: &[u8],
    outlet: &Outlet<KeyChange>,
) -> Result<()> {
    let waiter = walker.waiter();
    Ok(kv::diff(walker, versions, prefix, &mut |change| Ok(outlet.send(&waiter, change)?))?)
}
