//! Serves one file or directory until it is stopped.

use std::fs;
use std::net::{Ipv6Addr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use serde::Serialize;

use super::scratch::Scratch;
use crate::config::{Config, NetworkConfig};
use crate::error::{Error, ErrorKind, Result};
use crate::merkle::HashKind;
use crate::names::via::MAX_RELAYS;
use crate::names::{Address, Link, PeerAddr};
use crate::node::Node;
use crate::report::{PeerInfo, Progress};
use crate::swarm::{RelayLink, RelayState};
use crate::trees::versions::FeedKind;

const FEED: &str = "parcel";
/// The receiver may be behind any of them.
const INTERFACES_IN_LINK: usize = 4;

/// How [`Sending`] can be reached.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SendOptions {
    /// The UDP address to listen on. By default every interface, on a free port.
    pub listen: Address,
    /// The addresses that the link names. If empty, those of the interfaces.
    pub advertise: Vec<Address>,
    /// The relays to be found at.
    pub relays: Vec<PeerAddr>,
    /// As in a [`Config`].
    pub network: NetworkConfig,
    /// Directories that must not be sent, such as a home with its secret keys.
    pub private: Vec<PathBuf>,
}

/// A file or a directory that is being served, for [`get`](crate::get).
///
/// It is copied to the folder for temporary files first: `TMPDIR`, or else `/var/tmp`. So later
/// changes do not reach the receiver. [`Sending::stop`] removes the copy.
#[derive(Debug)]
pub struct Sending {
    node: Node,
    path: PathBuf,
    left_out: Vec<Vec<u8>>,
    scratch: Scratch,
}

/// The result of [`Sending::offer`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Offered {
    /// Whoever has this can get the file or the directory.
    pub link: Link,
    /// The bytes of its content, without holes.
    pub bytes: u64,
    /// The sockets, pipes and devices that were left out, quoted for display.
    pub skipped: Vec<String>,
}

impl Default for SendOptions {
    fn default() -> Self {
        Self {
            listen: SocketAddr::from((Ipv6Addr::UNSPECIFIED, 0)).into(),
            advertise: Vec::new(),
            relays: Vec::new(),
            network: NetworkConfig::default(),
            private: Vec::new(),
        }
    }
}

impl Sending {
    /// Starts a node for `path`. A symlink there stands for its target.
    pub async fn start(path: impl AsRef<Path>, options: SendOptions) -> Result<Self> {
        let SendOptions { listen, advertise, mut relays, network, mut private } = options;
        let path = resolve(path.as_ref())?;
        relays.sort();
        relays.dedup_by(|a, b| a.address == b.address);
        if relays.len() > MAX_RELAYS {
            let message = format!("a sender has at most {MAX_RELAYS} relays");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let mut config = Config { listen, advertise, relays, network, ..Config::default() };
        config.discovery.peer_exchange = false;
        let scratch = Scratch::for_sending()?;
        private.push(scratch.path().into());
        let left_out = private_parts(&path, &private)?;
        Ok(Self { node: Node::start(scratch.home(), config).await?, path, left_out, scratch })
    }

    /// Reads the file or the directory, and serves it from then on. Call this once.
    ///
    /// A `.feedmeshignore` file inside a directory leaves entries out. If a file cannot be read, or
    /// keeps changing, this fails.
    pub async fn offer(&self, progress: impl FnMut(Progress)) -> Result<Offered> {
        let (parent, name) = self.path.parent().zip(self.path.file_name()).ok_or_else(no_name)?;
        let feed = self.node.create_encrypted(FEED, FeedKind::Folder, HashKind::default()).await?;
        let folder = feed.folder();
        let commit = folder.commit_only(parent, name.as_bytes(), self.left_out.clone(), progress);
        let committed = commit.await.map_err(|error| self.explain(error))?;
        if committed.changes == 0 {
            let message =
                format!("{} has gone, or has a name that is reserved", self.path.display());
            return Err(Error::new(ErrorKind::Refused, message));
        }
        RelayLink::until_settled(&self.node.swarm().relays.configured()).await;
        let link = feed.link_with_interfaces(INTERFACES_IN_LINK);
        Ok(Offered { link, bytes: committed.bytes, skipped: committed.skipped })
    }

    /// The receivers that are connected.
    pub fn peers(&self) -> Vec<PeerInfo> {
        self.node.peers()
    }

    /// The bytes that were sent to all receivers so far.
    pub fn bytes_sent(&self) -> u64 {
        self.node.swarm().traffic.totals().bytes_served
    }

    /// The relays at which this sender cannot be found now, each with the reason.
    pub fn unreachable_relays(&self) -> Vec<(Address, String)> {
        let mut unreachable = Vec::new();
        for link in self.node.swarm().relays.configured() {
            if let RelayState::Away(reason) = &*link.states().borrow() {
                unreachable.push((link.address.clone(), reason.clone()));
            }
        }
        unreachable
    }

    /// Says goodbye to the receivers, and removes the copy.
    pub async fn stop(self) -> Result<()> {
        // What cannot be flushed is about to be removed.
        _ = self.node.shutdown().await;
        self.scratch.remove()
    }

    fn explain(&self, error: Error) -> Error {
        let (message, scratch) = (error.to_string(), self.scratch.path());
        // The feed means nothing to the user.
        let cause = message.split_once(&format!("feed {FEED}: ")).map_or(&*message, |(_, it)| it);
        let mut message = format!("cannot send {}: {cause}", self.path.display());
        if error.is_out_of_space() {
            let folder = scratch.parent().unwrap_or(scratch).display();
            message += &format!("; {folder} has no room for a copy, so set TMPDIR to another disk");
        }
        Error::new(error.kind(), message)
    }
}

fn resolve(path: &Path) -> Result<PathBuf> {
    let kind = fs::metadata(path).map_err(Error::io("read", path))?.file_type();
    if !kind.is_file() && !kind.is_dir() {
        let message = format!("{} is neither a file nor a directory", path.display());
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    let path = path.canonicalize().map_err(Error::io("read", path))?;
    Some(path).filter(|path| path.file_name().is_some()).ok_or_else(no_name)
}

fn no_name() -> Error {
    Error::new(ErrorKind::InvalidInput, "/ has no name to be sent under")
}

/// Those of `private` that lie below `path`, as the commit will see them.
fn private_parts(path: &Path, private: &[PathBuf]) -> Result<Vec<Vec<u8>>> {
    let (parent, mut parts) = (path.parent().ok_or_else(no_name)?, Vec::new());
    for private in private.iter().filter_map(|private| private.canonicalize().ok()) {
        if path == private || path.starts_with(private.join("feeds")) {
            let message = format!("{} holds secret keys, and is not sent", private.display());
            return Err(Error::new(ErrorKind::Refused, message));
        }
        let below = private.strip_prefix(parent).ok().filter(|_| private.starts_with(path));
        parts.extend(below.map(|below| below.as_os_str().as_bytes().into()));
    }
    Ok(parts)
}
