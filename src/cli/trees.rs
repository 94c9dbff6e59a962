//! `feedmesh kv` and `feedmesh folder`. The doc comments are the `--help` text.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use bytesize::ByteSize;
use clap::Subcommand;
use feedmesh::{
    CheckedOut, Commit, Committed, Error, ErrorKind, FeedRef, FolderClaim, Interval, ProofForm,
    Result,
};

use super::args::Source;
use super::commands::{absolute, show, to_file};
use super::console::{Console, file_error};
use crate::control::{Client, FolderRequest, MapRequest, Observer, Request, Target, TreeTarget};

#[derive(Debug, Subcommand)]
pub enum KvCommand {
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
    /// Print the root link in hex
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

#[derive(Debug, Subcommand)]
pub enum FolderCommand {
    /// Record a directory as a new version, if it changed
    Commit {
        feed: FeedRef,
        dir: PathBuf,
        /// Go on committing as the directory changes
        #[arg(long)]
        watch: bool,
        /// Commit even an empty directory over a folder that is not
        #[arg(long)]
        force: bool,
    },
    /// Make a directory match a version
    Checkout {
        #[command(flatten)]
        read: Version,
        dir: PathBuf,
        /// Only this subtree
        #[arg(long, value_name = "P")]
        path: Option<OsString>,
        /// Go on as new versions arrive
        #[arg(long, short, conflicts_with = "at")]
        follow: bool,
    },
    /// List a directory's names in byte order
    Ls {
        #[command(flatten)]
        read: Version,
        path: Option<OsString>,
        #[command(flatten)]
        page: Page,
    },
    /// Write one file
    Cat {
        #[command(flatten)]
        read: Version,
        path: OsString,
        /// Only these bytes
        #[arg(long, value_name = "RANGE")]
        bytes: Option<Interval>,
    },
    /// List the versions, the newest first
    Log(Version),
    /// List the paths that differ between two versions
    Diff(Versions),
    /// Prove a file, an absence, a page of a listing, or a commit's operations
    Prove {
        #[command(flatten)]
        read: Version,
        /// The path to prove. For a directory, its listing is proven
        #[arg(long, value_name = "P", required_unless_present = "change")]
        path: Option<OsString>,
        #[command(flatten)]
        page: Page,
        /// Prove that this version's operations lead to it from the one before
        #[arg(long, value_name = "VERSION", conflicts_with_all = ["path", "offset", "limit", "at"])]
        change: Option<u64>,
        /// Write a stream proof, which also fixes the order of the reads
        #[arg(long)]
        stream: bool,
        /// The proof file, or - for stdout
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
    },
}

#[derive(Debug, clap::Args)]
pub struct Version {
    #[command(flatten)]
    source: Source,
    /// Read this version, and not the newest. Commits are counted from 1
    #[arg(long, value_name = "VERSION")]
    at: Option<u64>,
}

#[derive(Debug, clap::Args)]
pub struct Versions {
    #[command(flatten)]
    source: Source,
    /// The version to compare from. 0 is the empty one
    v1: u64,
    /// The version to compare to
    v2: u64,
}

#[derive(Debug, clap::Args)]
pub struct Prefix {
    /// Only keys that start with this
    #[arg(long, value_name = "P")]
    prefix: Option<OsString>,
}

#[derive(Debug, clap::Args)]
pub struct Page {
    /// Skip this many names
    #[arg(long, value_name = "N")]
    offset: Option<u64>,
    /// Stop after this many names
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

pub fn kv(command: KvCommand, client: &mut Client, console: &mut Console) -> Result<()> {
    let json = console.json;
    let (tree, request) = match command {
        KvCommand::Put { feed, key, value } => {
            let input: Box<dyn Read> = value.map_or(Box::new(io::stdin()) as _, |value| {
                Box::new(io::Cursor::new(value.into_vec()))
            });
            return upload(
                Request::Map(writing(feed), MapRequest::Put(key.into_vec())),
                input,
                client,
                console,
            );
        }
        KvCommand::Load { feed, file } => {
            let file =
                File::open(if file == Path::new("-") { Path::new("/dev/stdin") } else { &file })
                    .map_err(file_error("open", &file))?;
            return upload(Request::Map(writing(feed), MapRequest::Load), file, client, console);
        }
        KvCommand::Del { feed, key } => {
            return show(
                Request::Map(writing(feed), MapRequest::Delete(key.into_vec())),
                client,
                console,
                |_: &Commit| String::new(),
            );
        }
        KvCommand::Root(read) => {
            return show(
                Request::Map(read.tree(json), MapRequest::Root),
                client,
                console,
                |commit: &Commit| hex::encode(&commit.root),
            );
        }
        KvCommand::Prove { read, keys, prefix, output } => {
            let keys = MapRequest::Prove(keys.into_iter().map(OsString::into_vec).collect());
            let request =
                prefix.map_or(keys, |prefix| MapRequest::ProveKeys { prefix: prefix.into_vec() });
            return to_file(&output, Request::Map(read.tree(json), request), client, console);
        }
        KvCommand::Get { read, key } => (read.tree(json), MapRequest::Get(key.into_vec())),
        KvCommand::List { read, prefix } => {
            (read.tree(json), MapRequest::List { prefix: bytes(prefix.prefix) })
        }
        KvCommand::Log(read) => (read.tree(json), MapRequest::Log),
        KvCommand::Diff { versions, prefix } => {
            let request = MapRequest::Diff { from: versions.v1, prefix: bytes(prefix.prefix) };
            (versions.tree(json), request)
        }
        KvCommand::Watch { read, prefix } => {
            (read.tree(json), MapRequest::Watch { prefix: bytes(prefix.prefix), seen: None })
        }
    };
    client.call(Request::Map(tree, request), console)
}

pub fn folder(command: FolderCommand, client: &mut Client, console: &mut Console) -> Result<()> {
    let json = console.json;
    let (tree, request) = match command {
        FolderCommand::Commit { feed, dir, watch, force } => {
            let (tree, directory) = (writing(feed), absolute(&dir)?);
            let first = client.call(
                Request::Folder(
                    tree.clone(),
                    FolderRequest::Commit { directory: directory.clone(), force },
                ),
                console,
            )?;
            report_commit(console, first)?;
            if !watch {
                return Ok(());
            }
            console.round = report_commit;
            (tree, FolderRequest::Watch { directory })
        }
        FolderCommand::Checkout { read, dir, path, follow } => {
            let tree = read.tree(json);
            let directory = absolute(&dir)?;
            let path = bytes(path);
            let first = client.call(
                Request::Folder(
                    tree.clone(),
                    FolderRequest::Checkout { directory: directory.clone(), path: path.clone() },
                ),
                console,
            )?;
            let conflicts = report_checkout(console, first, true)?;
            if !follow {
                let kept = Error::new(
                    ErrorKind::Refused,
                    format_args!(
                        "{conflicts} paths were kept as they are; \
                         move them away and check out again"
                    ),
                );
                return if conflicts == 0 { Ok(()) } else { Err(kept) };
            }
            console.round = |console, result| report_checkout(console, result, false).map(drop);
            (tree, FolderRequest::Follow { directory, path })
        }
        FolderCommand::Prove { read, path, page, change, stream, output } => {
            let claim = match (change, page.offset.or(page.limit)) {
                (Some(_), _) => FolderClaim::Change,
                (None, None) => FolderClaim::Path(bytes(path)),
                (None, Some(_)) => FolderClaim::Listing {
                    path: bytes(path),
                    offset: page.offset.unwrap_or(0),
                    limit: page.limit.unwrap_or(u64::MAX),
                },
            };
            let tree = Version { at: change.or(read.at), ..read }.tree(json);
            let form = if stream { ProofForm::Stream } else { ProofForm::Tree };
            return to_file(
                &output,
                Request::Folder(tree, FolderRequest::Prove { claim, form }),
                client,
                console,
            );
        }
        FolderCommand::Ls { read, path, page } => (
            read.tree(json),
            FolderRequest::List {
                path: bytes(path),
                offset: page.offset.unwrap_or(0),
                limit: page.limit.unwrap_or(u64::MAX),
            },
        ),
        FolderCommand::Cat { read, path, bytes } => (
            read.tree(json),
            FolderRequest::Read { path: path.into_vec(), bytes: bytes.unwrap_or_default() },
        ),
        FolderCommand::Log(read) => (read.tree(json), FolderRequest::Log),
        FolderCommand::Diff(versions) => {
            let request = FolderRequest::Diff { from: versions.v1 };
            (versions.tree(json), request)
        }
    };
    client.call(Request::Folder(tree, request), console)
}

fn upload(
    request: Request,
    input: impl Read,
    client: &mut Client,
    console: &mut Console,
) -> Result<()> {
    let commit: Commit = client.upload(request, input, console, |_| {})?;
    console.report(&commit, |_| String::new())
}

fn report_commit(console: &mut Console, result: serde_json::Value) -> Result<()> {
    let done: Committed = serde_json::from_value(result).map_err(io::Error::from)?;
    for path in &done.skipped {
        console.warning(&format!("left out {path}, which is a socket, a pipe or a device"));
    }
    console.report(&done, |done| match done.changes {
        0 => format!("version {}: no changes", done.commit.version),
        changes => format!(
            "version {}: {changes} changes, {} of new content",
            done.commit.version,
            ByteSize(done.bytes)
        ),
    })
}

/// Returns the number of conflicts. A later round that changed nothing is not reported.
fn report_checkout(
    console: &mut Console,
    result: serde_json::Value,
    is_first: bool,
) -> Result<usize> {
    let done: CheckedOut = serde_json::from_value(result).map_err(io::Error::from)?;
    if is_first || done.written + done.removed > 0 || !done.conflicts.is_empty() {
        for conflict in &done.conflicts {
            console.warning(&format!("conflict at {}: {}", conflict.path, conflict.reason));
        }
        console.report(&done, |done| {
            format!("version {}: {} written, {} removed", done.version, done.written, done.removed)
        })?;
    }
    Ok(done.conflicts.len())
}

fn writing(feed: FeedRef) -> TreeTarget {
    TreeTarget { target: Target { feed, timeout: None }, at: None, json: false }
}

fn bytes(text: Option<OsString>) -> Vec<u8> {
    text.unwrap_or_default().into_vec()
}

impl Version {
    fn tree(self, json: bool) -> TreeTarget {
        TreeTarget { target: self.source.into(), at: self.at, json }
    }
}

impl Versions {
    fn tree(self, json: bool) -> TreeTarget {
        Version { source: self.source, at: Some(self.v2) }.tree(json)
    }
}
