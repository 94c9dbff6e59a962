//! The arguments that all reading commands share. The doc comments are the `--help` text.

use std::time::Duration;

use feedmesh::{FeedRef, PeerAddr};

use super::times::duration;
use crate::control::Target;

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

impl From<Source> for Target {
    fn from(source: Source) -> Self {
        Self { feed: source.feed.with_peers(source.peers), timeout: source.timeout }
    }
}
