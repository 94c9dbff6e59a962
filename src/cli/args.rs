//! The commands and their flags. The doc comments are the `--help` text.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use feedmesh::{
    Address, FeedKind, FeedRef, HashKind, Interval, Link, LogFormat, MAX_BLOCK_SIZE, NodeId,
    PeerAddr, parse_size,
};

use super::trees::{FolderCommand, KvCommand};
use crate::control::Target;

const AFTER_HELP: &str = "\
FEED is a local name, a key, or a link: feedmesh://KEY?peer=HOST:PORT
RANGE is A..B (without B), A.. or ..B. Sizes take units: 64KiB, 5GB.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 failed verification or a fork, \
4 no such key or path.";

/// Replicates signed, append-only feeds between hosts
#[derive(Debug, Parser)]
#[command(name = "feedmesh", version, after_help = AFTER_HELP)]
pub struct Args {
    /// The folder with the feeds and the node's identity [default: feedmesh in your data folder]
    #[arg(
        long,
        global = true,
        env = "FEEDMESH_HOME",
        value_name = "DIR",
        help_heading = "Global options"
    )]
    pub home: Option<PathBuf>,
    /// The config file [default: feedmesh.toml in the home, if it exists]
    #[arg(
        long,
        global = true,
        env = "FEEDMESH_CONFIG",
        value_name = "FILE",
        help_heading = "Global options"
    )]
    pub config: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Serve and follow feeds until SIGTERM or SIGINT
    Daemon {
        /// The UDP address to listen on [default: [::]:7733]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<Address>,
        /// How to write the log. RUST_LOG sets its level [default: text]
        #[arg(long, value_name = "FORMAT")]
        log_format: Option<Format>,
    },
    /// Create a feed, and print its key
    Create {
        name: String,
        /// sha256, or blake2b for files that Hypercore 9 can open
        #[arg(long, default_value_t)]
        hash: HashKind,
        /// log for plain blocks, kv for a map, or folder
        #[arg(long, default_value_t)]
        kind: FeedKind,
    },
    /// Append a file or stdin. Exit code 0 means that it is durable
    Append {
        feed: FeedRef,
        file: Option<PathBuf>,
        /// The size of each block, up to 16MiB
        #[arg(long, value_name = "N", default_value = "4KiB", value_parser = chunk_size)]
        chunk_size: usize,
        /// Make a block of each line, and commit as lines arrive
        #[arg(long, conflicts_with = "chunk_size")]
        lines: bool,
    },
    /// Print a link to hand to others
    Link {
        feed: FeedRef,
        /// Name this address instead of the one that this node listens on
        #[arg(long = "peer", value_name = "HOST:PORT")]
        peers: Vec<PeerAddr>,
        /// Add this node's identity, so that no other is accepted at its address
        #[arg(long)]
        pin: bool,
    },
    /// Keep a feed up to date, also after restarts
    Subscribe {
        #[command(flatten)]
        source: Source,
        /// A local name for the feed
        #[arg(long)]
        name: Option<String>,
        /// Follow the head, and fetch blocks only when they are read
        #[arg(long)]
        sparse: bool,
        /// Keep only these blocks
        #[arg(long, value_name = "RANGE", conflicts_with = "sparse")]
        blocks: Option<Interval>,
        /// Pause the feed before its files take more disk space than this
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        max_size: Option<u64>,
        /// Return once the wanted blocks of the peers' current head are durable
        #[arg(long)]
        wait: bool,
    },
    /// Stop following a feed, and keep what is held
    Unsubscribe { feed: FeedRef },
    /// Delete the local copy of a feed
    Remove {
        feed: FeedRef,
        /// Also delete a feed that has its secret key
        #[arg(long)]
        force: bool,
    },
    /// Write a feed's verified bytes, and fetch those that are missing
    Cat {
        #[command(flatten)]
        source: Source,
        /// Only these blocks
        #[arg(long, value_name = "RANGE")]
        blocks: Option<Interval>,
        /// Only these bytes
        #[arg(long, value_name = "RANGE", conflicts_with = "blocks")]
        bytes: Option<Interval>,
        /// Go on as the feed grows
        #[arg(long, short)]
        follow: bool,
    },
    /// List the feeds in the home
    List,
    /// Describe a feed
    Info(Source),
    /// List the peers
    Peers,
    /// Describe the node, and the feeds that need attention
    Status,
    /// Explain why a peer cannot be reached, or a feed is not moving
    Doctor {
        /// Only this feed
        feed: Option<FeedRef>,
        /// Try this peer too
        #[arg(long = "peer", value_name = "HOST:PORT")]
        peers: Vec<PeerAddr>,
    },
    /// Return once enough peers hold the current head whole and durably
    Wait {
        #[command(flatten)]
        source: Source,
        /// The number of other nodes
        #[arg(long, value_name = "N")]
        replicas: usize,
    },
    /// Work with the config file
    #[command(subcommand)]
    Config(ConfigCommand),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for each command into a folder
    Man { dir: Option<PathBuf> },
    /// Print this node's identity
    Id,
    /// Share a feed only with the given nodes
    Allow {
        feed: FeedRef,
        /// Identities, as `feedmesh id` prints them. They replace the feed's list
        #[arg(value_name = "ID", required_unless_present = "anyone")]
        nodes: Vec<NodeId>,
        /// Share it with anyone who has its key
        #[arg(long, conflicts_with = "nodes")]
        anyone: bool,
    },
    /// Write blocks with their proof and signed head
    Prove {
        #[command(flatten)]
        source: Source,
        /// The blocks to prove
        #[arg(long, value_name = "RANGE")]
        blocks: Interval,
        /// The proof file, or - for stdout
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
    },
    /// Check a proof file offline, and write what it proves
    CheckProof {
        /// The proof file, or - for stdin
        file: PathBuf,
        /// The key of the feed, or a link to it
        #[arg(long)]
        key: Link,
    },
    /// Hash everything that is held of a feed
    Verify {
        #[command(flatten)]
        source: Source,
        /// Drop damaged blocks and fetch them again
        #[arg(long)]
        repair: bool,
    },
    /// Free the disk space of blocks, and stop wanting them
    Clear {
        feed: FeedRef,
        /// The blocks to give up
        #[arg(long, value_name = "RANGE")]
        blocks: Interval,
        /// Do it on the feed's writer too
        #[arg(long)]
        force: bool,
    },
    /// Write and read a map
    #[command(subcommand)]
    Kv(KvCommand),
    /// Publish and read a folder
    #[command(subcommand)]
    Folder(FolderCommand),
    /// Verify and copy a feed of Hypercore 7 to 9 or Dat
    Import {
        /// The folder with the feed's files. It is only read
        dir: PathBuf,
        /// A local name for the feed
        #[arg(long)]
        name: String,
        /// What stands before the file names, such as "metadata."
        #[arg(long, default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Write a consistent copy of a feed's files
    Export {
        feed: FeedRef,
        /// A folder that is missing or empty
        dir: PathBuf,
        /// Include the secret key. Append to only one of the two copies afterwards
        #[arg(long)]
        with_secret: bool,
    },
}

#[derive(Debug, Subcommand)]
pub enum ConfigCommand {
    /// Check the config without applying it
    Check {
        /// The file, if it is not the one that --config names or the home holds
        file: Option<PathBuf>,
    },
}

/// A feed to read, and where to fetch what is missing.
#[derive(Debug, clap::Args)]
pub struct Source {
    feed: FeedRef,
    /// A peer to fetch from. With ID@ before it, only that node is accepted there
    #[arg(long = "peer", value_name = "HOST:PORT")]
    peers: Vec<PeerAddr>,
    /// Give up after this long without progress [default: 30s]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    timeout: Option<Duration>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Format {
    Text,
    Json,
}

impl From<Source> for Target {
    fn from(source: Source) -> Self {
        Self { feed: source.feed.with_peers(source.peers), timeout: source.timeout }
    }
}

impl From<Format> for LogFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Text => Self::Text,
            Format::Json => Self::Json,
        }
    }
}

fn chunk_size(text: &str) -> Result<usize, String> {
    let size = parse_size(text).map_err(|error| error.to_string())?;
    let size = usize::try_from(size).ok().filter(|size| (1..=MAX_BLOCK_SIZE).contains(size));
    size.ok_or_else(|| "a chunk has 1 byte to 16 MiB".into())
}

/// A bare number is seconds.
fn duration(text: &str) -> Result<Duration, String> {
    let seconds =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .ok_or_else(|| "use a duration such as 500ms, 30s or 5m".into())
}
