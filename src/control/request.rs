//! What a client can ask, and what comes back.

use std::ffi::OsString;
use std::time::Duration;

use feedmesh::{
    Chunking, Error, FeedKind, FeedRef, HashKind, Interval, NodeId, Progress, Span, Subscription,
};
use serde::{Deserialize, Serialize};

/// Raised when a message changes in a way that the other side could misread.
pub const VERSION: u32 = 1;

/// A feed to read, and how long to wait for its peers.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Target {
    pub feed: FeedRef,
    pub timeout: Option<Duration>,
}

/// One request is served on each connection. Paths are absolute.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    /// Asks a command that has the home open to hand it to a daemon.
    Yield,
    Status,
    List,
    Peers,
    Create {
        name: String,
        kind: FeedKind,
        hash: HashKind,
    },
    /// Data frames follow, and then an empty one. Without that, nothing is appended.
    Append {
        feed: FeedRef,
        chunking: Chunking,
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
    },
    Export {
        feed: FeedRef,
        folder: OsString,
        with_secret: bool,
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
    Done(serde_json::Value),
    Failed(Error),
    /// The node is closing. Repeat the request with whoever opens the home next.
    Leaving,
}

impl Request {
    /// Whether the request may be broken off and repeated without harm.
    pub fn is_resumable(&self) -> bool {
        matches!(self, Self::Read { .. } | Self::Subscribe { wait: true, .. })
    }
}
