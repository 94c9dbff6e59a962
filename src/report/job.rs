//! Reports on standing work.

use std::fmt;
use std::path::PathBuf;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};

/// Standing work, which a node keeps doing by itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Job {
    /// What it does.
    pub kind: JobKind,
    /// Its feed, if it has one: the local name, or else the first 8 digits of the key.
    pub feed: Option<String>,
    /// The directory that it publishes or mirrors.
    #[serde(serialize_with = "super::json::optional_path")]
    pub dir: Option<PathBuf>,
    /// The file that it ships.
    #[serde(default, serialize_with = "super::json::optional_path")]
    pub file: Option<PathBuf>,
    /// How it is doing.
    pub state: JobState,
    /// When it entered that state. In JSON this is RFC 3339.
    #[serde(serialize_with = "super::json::time", deserialize_with = "super::json::parse_time")]
    pub since: SystemTime,
    /// What it waits for, or why it fails.
    pub error: Option<String>,
}

/// What a [`Job`] does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobKind {
    /// Keeps a feed up to date, or a writer in touch with its mirrors.
    Subscription,
    /// Commits a directory whenever it changes.
    Publish,
    /// Keeps a directory equal to the newest version of a folder.
    Mirror,
    /// Announces and looks up feeds on the DHT.
    Dht,
    /// Appends the lines of a file as they are written.
    Ship,
    /// Expires the oldest blocks of a log.
    Retain,
    /// Keeps this node connected to one of its relays.
    Relay,
    /// Listens on TCP for the clients of this node's own relay.
    Relaying,
    /// Finds the nodes on the same network, and asks them for feeds.
    Lan,
    /// One that a later version has reported.
    #[serde(other)]
    Unknown,
}

/// How a [`Job`] is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum JobState {
    /// It is up to date, or is getting there.
    Working,
    /// It needs something from outside, such as a peer.
    Waiting,
    /// Something is wrong on this node.
    Failing,
}

impl fmt::Display for JobKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Subscription => "subscription",
            Self::Publish => "publish",
            Self::Mirror => "mirror",
            Self::Dht => "dht",
            Self::Ship => "ship",
            Self::Retain => "retain",
            Self::Relay => "relay",
            Self::Relaying => "relaying",
            Self::Lan => "lan",
            Self::Unknown => "unknown",
        })
    }
}

impl fmt::Display for JobState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Working => "working",
            Self::Waiting => "waiting",
            Self::Failing => "failing",
        })
    }
}
