//! The arguments that `kv` and `folder` share.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use feedmesh::FeedRef;

use crate::cli::console::Console;
use crate::cli::source::Source;
use crate::control::{Target, TreeTarget};

#[derive(Debug, clap::Args)]
pub struct Version {
    #[command(flatten)]
    source: Source,
    /// Read this version, and not the newest. Commits are counted from 1
    #[arg(long, value_name = "VERSION")]
    pub at: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub struct Versions {
    #[command(flatten)]
    source: Source,
    /// The version to compare from. 0 is the empty one
    pub v1: u64,
    /// The version to compare to
    v2: u64,
}

impl Version {
    pub fn tree(self, console: &Console) -> TreeTarget {
        TreeTarget { target: self.source.into(), at: self.at, json: console.json }
    }
}

impl Versions {
    /// The tree at the second version.
    pub fn tree(self, console: &Console) -> TreeTarget {
        Version { source: self.source, at: Some(self.v2) }.tree(console)
    }
}

/// The tree that a commit goes on top of.
pub fn newest(feed: FeedRef) -> TreeTarget {
    TreeTarget { target: Target { feed, timeout: None }, at: None, json: false }
}

pub fn bytes_or_empty(text: Option<OsString>) -> Vec<u8> {
    text.unwrap_or_default().into_vec()
}
