//! Peer-to-peer replication of signed, append-only feeds.
//!
//! One writer appends to a feed and signs it. Anyone with the feed's key can fetch any part of
//! it from any peer, trusted or not, and know that it is right.
//!
//! ```
//! use feedmesh::{Config, FeedKind, HashKind, Node};
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (home_a, home_b) = (tempfile::tempdir()?, tempfile::tempdir()?);
//! let mut config = Config::default();
//! config.listen = "127.0.0.1:0".parse()?;
//! let writer = Node::start(&home_a, config).await?;
//! let feed = writer.create("greetings", FeedKind::Log, HashKind::Sha256).await?;
//! feed.append(["hello", "world"]).await?;
//!
//! let reader = Node::open(&home_b, Config::default()).await?;
//! let copy = reader.feed(feed.link()).await?;
//! assert_eq!(copy.get(1).await?, "world");
//! # reader.shutdown().await?; writer.shutdown().await?; Ok(()) }
//! ```
//!
//! Start with [`Node`] and [`Feed`]. A feed can also hold a [`Map`] or a [`Folder`].
//! Events are logged through [`tracing`].
//!
//! # Layers
//!
//! Each module imports only from those below it. The `feedmesh` binary adds `cli`, `control` and
//! `http` on top, and uses nothing but this public API.
//!
//! | Module | Its job |
//! | --- | --- |
//! | `parcel` | [`Sending`] and [`get`]: one file or directory, with no lasting home |
//! | `node` | [`Node`]: opens a home, wires the parts together, and reports on them |
//! | `jobs` | Standing work, and its one supervisor |
//! | `handle` | [`Feed`], [`Reader`], [`Map`] and [`Folder`] |
//! | `swarm` | Peers: sessions, transfers, relays, punching, the dialler and discovery |
//! | `home` | The lock, the catalog, open feeds and their records |
//! | `net`, `report` | QUIC and framing, and the types that reports are made of |
//! | `replication` | Who has what, and what to ask of whom, without I/O |
//! | `trees` | Maps and folders, and proofs about them |
//! | `tail` | Follows a log file through its rotations |
//! | `feed` | One feed on disk: append, read, prove, accept, recover |
//! | `storage` | The SLEEP files, behind a file trait |
//! | `merkle` | A feed's tree, hashes, signed heads and proofs, without I/O |
//! | `config`, `names`, `text`, `error` and other small ones | What all may use |

#![warn(missing_docs, missing_debug_implementations)]

mod config;
mod error;
mod feed;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod handle;
mod home;
mod jobs;
mod keys;
mod merkle;
mod names;
mod net;
mod node;
mod parcel;
mod proto;
mod replication;
mod report;
mod runs;
mod storage;
mod swarm;
mod tail;
mod tasks;
mod text;
mod trees;

pub use config::{
    Compression, Config, Congestion, ControlConfig, DiscoveryConfig, GatewayConfig, LogConfig,
    LogFormat, MetricsConfig, NetworkConfig, RelayConfig, Retention, Subscription, TcpListen,
};
pub use error::{Error, ErrorKind, Result};
pub use handle::{
    CheckoutOptions, Chunk, Chunking, Feed, Folder, FolderClaim, FolderFile, Items, Listed, Map,
    Proven, Reader, Selection, Skipped, check_encrypted_proof, check_proof,
};
pub use keys::Key;
pub use merkle::{HashKind, MAX_BLOCK_SIZE};
pub use names::{Address, FeedRef, Interval, Link, NodeId, PeerAddr, ReadKey, Span, parse_size};
pub use node::Node;
pub use parcel::{GetOptions, Offered, Received, SendOptions, Sending, get};
pub use report::{
    FeedInfo, Finding, Imported, Job, JobKind, JobState, Nat, PeerInfo, PeerPath, Problem,
    Progress, RelayStatus, SharedFeed, Shipped, Status, Verified,
};
pub use tail::ShipNotice;
pub use text::{ParseError, Quoted};
pub use trees::directory::{
    DirEntry, Entry, EntryKind, FileEntry, Root, Tree, TreeFailure, TreeProof,
};
pub use trees::folder::{CheckedOut, CommitOptions, Committed, Conflict, ConflictKind, PathChange};
pub use trees::kv::{Batch, KeyChange};
pub use trees::radix::MAX_KEY_SIZE;
pub use trees::versions::{Commit, FeedKind};
pub use trees::witness::ProofForm;
