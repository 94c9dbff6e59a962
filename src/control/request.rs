//! What a client can ask, and what comes back.

use std::ffi::OsString;
use std::path::Path;
use std::time::Duration;

use feedmesh::{
    Chunking, Error, FeedKind, FeedRef, FolderClaim, HashKind, Interval, NodeId, PeerAddr,
    Progress, ProofForm, Span, Subscription,
};
use serde::{Deserialize, Serialize};

use super::view::View;

/// Raised when a message changes in a way that the other side could misread. New requests and
/// optional fields do not raise it, nor do replies that are sent only to a client that asks.
pub const VERSION: u32 = 1;

/// A feed to read, and how long to wait for its peers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    pub feed: FeedRef,
    pub timeout: Option<Duration>,
}

/// One request is served on each connection. Paths are absolute. The client fills in each `view`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Asks a command that has the home open to hand it to a daemon.
    Yield,
    /// Asks a daemon to read its config again.
    Reload,
    Status,
    List,
    Peers,
    Doctor {
        feed: Option<FeedRef>,
        peers: Vec<PeerAddr>,
    },
    Wait {
        target: Target,
        replicas: usize,
    },
    Create {
        name: String,
        kind: FeedKind,
        hash: HashKind,
    },
    /// Data frames follow, and then an empty one. Without that, nothing is appended.
    Append {
        feed: FeedRef,
        chunking: Chunking,
        /// Asks for [`Reply::LengthBefore`].
        #[serde(default)]
        tells_length: bool,
    },
    /// Looks for the uploaded lines among the blocks `from` this one on.
    FindLines {
        feed: FeedRef,
        from: u64,
    },
    Info(Target),
    Link(FeedRef),
    Subscribe {
        target: Target,
        subscription: Subscription,
        wait: bool,
    },
    Unsubscribe(FeedRef),
    Remove {
        feed: FeedRef,
        force: bool,
    },
    Allow {
        feed: FeedRef,
        nodes: Vec<NodeId>,
    },
    Read {
        target: Target,
        span: Span,
        follow: bool,
    },
    Prove {
        target: Target,
        blocks: Interval,
    },
    Verify {
        target: Target,
        repair: bool,
    },
    Clear {
        feed: FeedRef,
        blocks: Interval,
        force: bool,
    },
    Import {
        folder: OsString,
        prefix: String,
        name: String,
        view: Option<View>,
    },
    Export {
        feed: FeedRef,
        folder: OsString,
        with_secret: bool,
        view: Option<View>,
    },
    Map(TreeTarget, MapRequest),
    Folder(TreeTarget, FolderRequest),
}

/// A map or a folder, and how to read it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeTarget {
    pub target: Target,
    pub at: Option<u64>,
    /// Whether streamed results are JSON, and not lines of text.
    pub json: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MapRequest {
    /// The value is uploaded.
    Put(Vec<u8>),
    Delete(Vec<u8>),
    /// The lines are uploaded.
    Load,
    Get(Vec<u8>),
    List {
        prefix: Vec<u8>,
    },
    Root,
    Prove(Vec<Vec<u8>>),
    ProveKeys {
        prefix: Vec<u8>,
    },
    Log,
    Diff {
        from: u64,
        prefix: Vec<u8>,
    },
    /// Goes on after the change that was last `seen`, or else after the version that is read.
    Watch {
        prefix: Vec<u8>,
        seen: Option<(u64, Option<Vec<u8>>)>,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FolderRequest {
    Commit {
        directory: OsString,
        force: bool,
        view: Option<View>,
    },
    Watch {
        directory: OsString,
        view: Option<View>,
    },
    Checkout {
        directory: OsString,
        path: Vec<u8>,
        view: Option<View>,
    },
    Follow {
        directory: OsString,
        path: Vec<u8>,
        view: Option<View>,
    },
    List {
        path: Vec<u8>,
        offset: u64,
        limit: u64,
    },
    Read {
        path: Vec<u8>,
        bytes: Interval,
        /// Asks for [`Reply::Resume`].
        #[serde(default)]
        resumes: bool,
    },
    Log,
    Diff {
        from: u64,
    },
    Prove {
        claim: FolderClaim,
        form: ProofForm,
    },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    /// Sent first. The request that follows will not be dropped without a last reply.
    Ready {
        version: u32,
    },
    Progress(Progress),
    Warning(String),
    /// The request to resume with, once the next data frame has arrived whole.
    Resume(Request),
    /// The length of the feed as an append begins.
    LengthBefore(u64),
    /// One round of a request that never ends.
    Round(serde_json::Value),
    Done(serde_json::Value),
    Failed(Error),
    /// The node is closing. Repeat the request with whoever opens the home next.
    Leaving,
}

/// The answer to [`Request::Reload`].
#[derive(Debug, Serialize, Deserialize)]
pub struct Reloaded {
    /// The keys that have changed, and take effect only at the next start.
    pub needs_restart: Vec<String>,
}

impl Request {
    /// An append that is sent only once.
    pub fn append(feed: FeedRef, chunking: Chunking) -> Self {
        Self::Append { feed, chunking, tells_length: false }
    }

    /// Whether data frames follow the request.
    pub fn has_upload(&self) -> bool {
        matches!(
            self,
            Self::Append { .. }
                | Self::FindLines { .. }
                | Self::Map(_, MapRequest::Put(_) | MapRequest::Load)
        )
    }

    /// Whether a stopping node breaks the request off at once. Clients of every version carry on
    /// after that, so this set grows only by requests that ask for it.
    pub fn is_resumable(&self) -> bool {
        use FolderRequest::{Checkout, Follow, Read, Watch};
        matches!(
            self,
            Self::Read { .. }
                | Self::Wait { .. }
                | Self::Subscribe { wait: true, .. }
                | Self::Map(_, MapRequest::Watch { .. })
                | Self::Folder(
                    _,
                    Watch { .. } | Checkout { .. } | Follow { .. } | Read { resumes: true, .. }
                )
        )
    }

    /// Whether it does no harm to send the request again, as long as it has had no output.
    pub fn is_repeatable(&self) -> bool {
        self.is_resumable()
            || self.is_reading()
            || matches!(
                self,
                Self::Status | Self::List | Self::Peers | Self::Link(_) | Self::Folder(..)
            )
    }

    /// Whether the request reads feeds, and fetches what the home lacks of them.
    pub fn is_reading(&self) -> bool {
        match self {
            Self::Info(_) | Self::Read { .. } | Self::Prove { .. } => true,
            Self::Verify { .. } | Self::Wait { .. } | Self::Doctor { .. } => true,
            Self::Map(_, request) => {
                !matches!(request, MapRequest::Put(_) | MapRequest::Delete(_) | MapRequest::Load)
            }
            Self::Folder(_, request) => {
                !matches!(request, FolderRequest::Commit { .. } | FolderRequest::Watch { .. })
            }
            _ => false,
        }
    }

    /// Whether the request ends quietly once nobody reads its output. One whose exit code says
    /// that something was done or found must not.
    pub fn ends_with_its_reader(&self) -> bool {
        match self {
            Self::Info(_) | Self::Read { .. } | Self::Prove { .. } => true,
            Self::Map(..) => self.is_reading(),
            Self::Folder(_, request) => {
                !matches!(request, FolderRequest::Commit { .. } | FolderRequest::Checkout { .. })
            }
            _ => false,
        }
    }

    pub fn timeout(&self) -> Option<Duration> {
        self.target()?.timeout
    }

    /// The feed that the request is about.
    pub fn feed(&self) -> Option<&FeedRef> {
        match self {
            Self::Doctor { feed, .. } => feed.as_ref(),
            Self::Link(feed)
            | Self::Unsubscribe(feed)
            | Self::Append { feed, .. }
            | Self::Remove { feed, .. }
            | Self::Allow { feed, .. }
            | Self::Clear { feed, .. }
            | Self::Export { feed, .. } => Some(feed),
            _ => self.target().map(|target| &target.feed),
        }
    }

    /// The path outside the home that the request reads or writes, and what the client sees there.
    pub fn local_path(&mut self) -> Option<(&Path, &mut Option<View>)> {
        use FolderRequest::{Checkout, Commit, Follow, Watch};
        match self {
            Self::Import { folder: path, view, .. }
            | Self::Export { folder: path, view, .. }
            | Self::Folder(
                _,
                Commit { directory: path, view, .. }
                | Watch { directory: path, view }
                | Checkout { directory: path, view, .. }
                | Follow { directory: path, view, .. },
            ) => Some((Path::new(path), view)),
            _ => None,
        }
    }

    /// Call this before each sending, since a directory may have been replaced.
    pub fn renew_view(&mut self) {
        if let Some((path, view)) = self.local_path() {
            *view = View::of(path);
        }
    }

    fn target(&self) -> Option<&Target> {
        match self {
            Self::Info(target)
            | Self::Wait { target, .. }
            | Self::Subscribe { target, .. }
            | Self::Read { target, .. }
            | Self::Prove { target, .. }
            | Self::Verify { target, .. } => Some(target),
            Self::Map(tree, _) | Self::Folder(tree, _) => Some(&tree.target),
            _ => None,
        }
    }
}
