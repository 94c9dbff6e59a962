//! Fetches what a link names into a directory.
//!
//! All work is done in a hidden directory beside the result, which a later run goes on with:
//!
//! | Entry | What it holds |
//! | --- | --- |
//! | `home` | The blocks that have arrived |
//! | `partial` | The checkout, until it is whole and durable |
//! | `whole` | The same afterwards, until its one entry has been moved to its place |

use std::ffi::OsString;
use std::fs;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::Serialize;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};

use super::place::{check_free, flush, place};
use super::scratch::{Scratch, remove_tree};
use crate::config::{Config, NetworkConfig};
use crate::error::{Error, ErrorKind, Result};
use crate::handle::{CheckoutOptions, Folder};
use crate::names::{Link, PeerAddr};
use crate::node::Node;
use crate::report::Progress;
use crate::trees::folder::STAGING;

/// Once one of a link's addresses has answered, how long the others get.
const STRAGGLERS: Duration = Duration::from_millis(50);
const FIRST_CONTACT: Duration = Duration::from_secs(10);

/// How [`get`] works.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct GetOptions {
    /// Replaces files that are there already. A directory keeps its other entries.
    pub force: bool,
    /// As in [`Feed::with_timeout`](crate::Feed::with_timeout).
    pub timeout: Option<Duration>,
    /// As in a [`Config`].
    pub network: NetworkConfig,
}

/// The result of [`get`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Received {
    /// The new file or directory.
    #[serde(serialize_with = "crate::report::json::path")]
    pub path: PathBuf,
    /// The bytes that this call has fetched.
    pub bytes_fetched: u64,
}

struct Job<'a> {
    link: &'a Link,
    directory: &'a Path,
    options: &'a GetOptions,
    scratch: Scratch,
}

/// Puts what [`Sending`](crate::Sending) serves at `link` into `directory`, under its own name.
///
/// It appears whole or not at all, and nothing is replaced without [`GetOptions::force`]. Until
/// then the disk holds it twice, in `.feedmesh-get-…` inside `directory`. After a failure that stays,
/// and the next call goes on from there.
///
/// The link may be that of any folder. One with several entries arrives as a directory that is named
/// after the start of its key.
pub async fn get(
    link: &Link,
    directory: impl AsRef<Path>,
    options: GetOptions,
    progress: impl FnMut(Progress),
) -> Result<Received> {
    let directory = directory.as_ref();
    if link.peers.is_empty() {
        let message = "the link names no peer; give all of it, in quotes";
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    fs::create_dir_all(directory).map_err(Error::io("create", directory))?;
    let scratch = Scratch::open(directory.join(format!(".feedmesh-get-{:.8}", link.key)))?;
    let mut job = Job { link, directory, options: &options, scratch };

    let is_whole = only_entry(&job.whole()).is_some();
    let bytes_fetched = if is_whole { 0 } else { Box::pin(job.fetch(progress)).await? };
    let finish = {
        let (directory, whole, scratch) = (directory.to_owned(), job.whole(), job.scratch);
        move || finish(scratch, &whole, &directory, options.force)
    };
    let path = tokio::task::spawn_blocking(finish).await.map_err(|_| Error::closed())??;
    Ok(Received { path, bytes_fetched })
}

impl Job<'_> {
    fn whole(&self) -> PathBuf {
        self.scratch.path().join("whole")
    }

    /// Returns the bytes that were fetched.
    async fn fetch(&mut self, progress: impl FnMut(Progress)) -> Result<u64> {
        let mut config = Config { network: self.options.network.clone(), ..Config::default() };
        config.discovery.peer_exchange = false;
        let node = Node::open(self.scratch.home(), config).await?;
        let partial = self.scratch.path().join("partial");
        let checked_out = self.check_out(&node, &partial, progress).await;
        let bytes = node.swarm().traffic.totals().bytes_fetched;
        // A failure to flush the home costs only what would be fetched again.
        _ = node.shutdown().await;
        checked_out?;
        let whole = self.whole();
        remove_tree(&whole)
            .and_then(|()| fs::rename(partial, &whole))
            .map_err(Error::io("create", &whole))?;
        flush(self.scratch.path()).map(|()| bytes)
    }

    async fn check_out(
        &mut self,
        node: &Node,
        partial: &Path,
        progress: impl FnMut(Progress),
    ) -> Result<()> {
        let peers = answering(node, &self.link.peers).await;
        let mut feed = node.feed(Link::new(self.link.key, peers)).await?;
        feed.timeout = self.options.timeout;
        let folder = feed.folder();
        let folder = folder.at(folder.version().await?.version);
        let own_name = sole_name(&folder).await?;
        let name = own_name.clone().unwrap_or_else(|| format!("{:.8}", self.link.key).into());
        if !self.options.force {
            check_free(&self.directory.join(&name))?;
        }

        self.scratch.keep();
        // A folder that is still being written to may have had another name last time.
        if only_entry(partial)
            .is_some_and(|earlier| earlier != name && earlier.as_encoded_bytes() != STAGING)
        {
            remove_tree(partial).map_err(Error::io("remove", partial))?;
        }
        fs::create_dir_all(partial).map_err(Error::io("create", partial))?;
        let target = if own_name.is_some() { partial.into() } else { partial.join(name) };
        let options = CheckoutOptions { force: true, ..CheckoutOptions::default() };
        let outcome = folder.checkout_with(target, options, progress).await.and_then(|done| {
            let Some(conflict) = done.conflicts.first() else { return Ok(()) };
            let message = format!("cannot write {}: {}", conflict.path, conflict.reason);
            Err(Error::new(ErrorKind::Io, message))
        });
        outcome.map_err(|error| {
            let kept = self.scratch.path().display();
            Error::new(error.kind(), format_args!("{error}; what has arrived is kept in {kept}, and the same command goes on from there"))
        })
    }
}

fn finish(scratch: Scratch, whole: &Path, directory: &Path, force: bool) -> Result<PathBuf> {
    remove_tree(&scratch.home()).map_err(Error::io("remove", &scratch.home()))?;
    let name = only_entry(whole).ok_or_else(|| {
        Error::new(ErrorKind::InvalidData, format_args!("{} has been changed", whole.display()))
    })?;
    let path = directory.join(&name);
    place(&whole.join(name), &path, force)?;
    scratch.remove().map(|()| path)
}

/// The name of the folder's entry, if it has just one.
async fn sole_name(folder: &Folder) -> Result<Option<OsString>> {
    let mut entries = folder.list("", 0, 2);
    match (entries.next().await?, entries.next().await?) {
        (Some(entry), None) => Ok(Some(OsString::from_vec(entry.name))),
        _ => Ok(None),
    }
}

fn only_entry(directory: &Path) -> Option<OsString> {
    let mut names = fs::read_dir(directory).ok()?.flatten().map(|entry| entry.file_name());
    names.next().filter(|_| names.next().is_none())
}

/// One address for each node that answers soon, or else all of `peers`. A sender names all its
/// interfaces, and a read would wait for those that lead nowhere.
async fn answering(node: &Node, peers: &[PeerAddr]) -> Vec<PeerAddr> {
    let mut attempts = JoinSet::new();
    for (index, peer) in peers.iter().enumerate().filter(|_| peers.len() > 1) {
        let (dialler, peer, mut probe) = (node.swarm().dialler.clone(), peer.clone(), peer.clone());
        if peers[..index].iter().any(|earlier| earlier.id == peer.id) {
            probe.relays.clear();
        }
        attempts
            .spawn(async move { Some((dialler.reach(&probe).await.ok()?.connection.id(), peer)) });
    }
    let (mut nodes, mut deadline) = (Vec::new(), Instant::now() + FIRST_CONTACT);
    while let Ok(Some(attempt)) = timeout_at(deadline, attempts.join_next()).await {
        let Ok(Some((id, peer))) = attempt else { continue };
        if nodes.iter().all(|&(known, _)| known != id) {
            nodes.push((id, peer.with_id(id)));
        }
        deadline = deadline.min(Instant::now() + STRAGGLERS);
    }
    if nodes.is_empty() {
        peers.to_vec()
    } else {
        nodes.into_iter().map(|(_, peer)| peer).collect()
    }
}
