//! `feedmesh kv`.

use std::ffi::OsString;
use std::io::Read;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use clap::Subcommand;
use feedmesh::{Commit, FeedRef, Result};

use super::versions::{Version, Versions, bytes_or_empty, newest};
use crate::cli::context::Context;
use crate::cli::files::open_input;
use crate::cli::render;
use crate::control::{MapRequest, Request};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Commit one value
    Put {
        feed: FeedRef,
        key: OsString,
        /// Without it, stdin is read
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
    },
    /// Commit the deletion of one key
    Del { feed: FeedRef, key: OsString },
    /// Commit JSON Lines of {"key": "…", "value": "…"} at once. A null value deletes
    Load {
        feed: FeedRef,
        /// The file, or - for stdin
        file: PathBuf,
    },
    /// Write a key's value, with nothing added
    Get {
        #[command(flatten)]
        read: Version,
        key: OsString,
    },
    /// List the keys in byte order
    List {
        #[command(flatten)]
        read: Version,
        #[command(flatten)]
        prefix: Prefix,
    },
    /// Print the root hash in hex
    Root(Version),
    /// Prove the value or the absence of keys, or that a listing is complete
    Prove {
        #[command(flatten)]
        read: Version,
        #[arg(value_name = "KEY", required_unless_present = "prefix")]
        keys: Vec<OsString>,
        /// Prove all the keys that start with this
        #[arg(long, value_name = "P", conflicts_with = "keys")]
        prefix: Option<OsString>,
        /// The proof file, or - for stdout
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
    },
    /// List the versions, the newest first
    Log(Version),
    /// List the keys that differ between two versions
    Diff {
        #[command(flatten)]
        versions: Versions,
        #[command(flatten)]
        prefix: Prefix,
    },
    /// Print changes as they are committed, from after the version that is read
    Watch {
        #[command(flatten)]
        read: Version,
        #[command(flatten)]
        prefix: Prefix,
    },
}

#[derive(Debug, clap::Args)]
pub struct Prefix {
    /// Only keys that start with this
    #[arg(long, value_name = "P")]
    prefix: Option<OsString>,
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        let about = |read: Version, request| Request::Map(read.tree(&context.console), request);
        match self {
            Self::Put { feed, key, value } => {
                let request = Request::Map(newest(feed), MapRequest::Put(key.into_vec()));
                match value {
                    Some(value) => commit(request, &value.into_vec()[..], context),
                    None => commit(request, open_input(Path::new("-"))?, context),
                }
            }
            Self::Del { feed, key } => {
                let request = Request::Map(newest(feed), MapRequest::Delete(key.into_vec()));
                context.show(request, render::nothing::<Commit>)
            }
            Self::Load { feed, file } => {
                commit(Request::Map(newest(feed), MapRequest::Load), open_input(&file)?, context)
            }
            Self::Get { read, key } => context.call(about(read, MapRequest::Get(key.into_vec()))),
            Self::List { read, prefix } => {
                context.call(about(read, MapRequest::List { prefix: prefix.bytes() }))
            }
            Self::Root(read) => {
                let request = about(read, MapRequest::Root);
                context.show(request, |commit: &Commit| hex::encode(&commit.root))
            }
            Self::Prove { read, keys, prefix, output } => {
                let request = match prefix {
                    Some(prefix) => MapRequest::ProveKeys { prefix: prefix.into_vec() },
                    None => MapRequest::Prove(keys.into_iter().map(OsString::into_vec).collect()),
                };
                context.save(about(read, request), &output)
            }
            Self::Log(read) => context.call(about(read, MapRequest::Log)),
            Self::Diff { versions, prefix } => {
                let request = MapRequest::Diff { from: versions.v1, prefix: prefix.bytes() };
                context.call(Request::Map(versions.tree(&context.console), request))
            }
            Self::Watch { read, prefix } => {
                let request = about(read, MapRequest::Watch { prefix: prefix.bytes(), seen: None });
                context.keep_going();
                context.call(request)
            }
        }
    }
}

impl Prefix {
    fn bytes(self) -> Vec<u8> {
        bytes_or_empty(self.prefix)
    }
}

fn commit(request: Request, input: impl Read, context: &mut Context) -> Result<()> {
    let commit: Commit = context.upload(request, input, |_| {})?;
    context.console.report(&commit, render::nothing)
}
