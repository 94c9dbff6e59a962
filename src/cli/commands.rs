//! Turns each command into a request, and its answer into output.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Seek};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use feedmesh::{
    Chunking, Error, ErrorKind, FeedInfo, Finding, Imported, Key, Link, PeerAddr, PeerInfo, Result,
    Span, Status, Subscription, Verified,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use super::args::Command;
use super::console::{Console, file_error};
use super::{append, render, trees};
use crate::control::{Client, Observer, Request};

pub fn run(command: Command, client: &mut Client, console: &mut Console) -> Result<()> {
    match command {
        Command::Daemon { .. }
        | Command::CheckProof { .. }
        | Command::Config(_)
        | Command::Completions { .. }
        | Command::Man { .. } => unreachable!("these need no client"),
        Command::Create { name, hash, kind } => {
            show(Request::Create { name, kind, hash }, client, console, |feed: &FeedInfo| {
                feed.key.to_string()
            })
        }
        Command::Append { feed, file, chunk_size, lines } => {
            let chunking = if lines { Chunking::Lines } else { Chunking::Size(chunk_size) };
            append::run(feed, file.as_deref(), chunking, client, console)
        }
        Command::Link { feed, peers, pin } => {
            link(client.call(Request::Link(feed), console)?, peers, pin, client, console)
        }
        Command::Subscribe { source, name, sparse, blocks, max_size, wait } => {
            let mut subscription =
                if sparse { Subscription::sparse() } else { Subscription::default() };
            subscription.blocks = blocks.unwrap_or(subscription.blocks);
            (subscription.name, subscription.max_size) = (name, max_size.filter(|&size| size > 0));
            show(
                Request::Subscribe { target: source.into(), subscription, wait },
                client,
                console,
                quietly,
            )
        }
        Command::Unsubscribe { feed } => client.call(Request::Unsubscribe(feed), console),
        Command::Remove { feed, force } => client.call(Request::Remove { feed, force }, console),
        Command::Cat { source, blocks, bytes, follow } => {
            let span = bytes.map_or(Span::Blocks(blocks.unwrap_or_default()), Span::Bytes);
            client.call(Request::Read { target: source.into(), span, follow }, console)
        }
        Command::Kv(command) => trees::kv(command, client, console),
        Command::Folder(command) => trees::folder(command, client, console),
        Command::List => {
            show(Request::List, client, console, |feeds: &Vec<FeedInfo>| render::feeds(feeds))
        }
        Command::Info(source) => show(Request::Info(source.into()), client, console, render::feed),
        Command::Peers => {
            show(Request::Peers, client, console, |peers: &Vec<PeerInfo>| render::peers(peers))
        }
        Command::Status => show(Request::Status, client, console, render::status),
        Command::Wait { source, replicas } => {
            client.call(Request::Wait { target: source.into(), replicas }, console)
        }
        Command::Doctor { feed, peers } => {
            let findings: Vec<Finding> = client.call(Request::Doctor { feed, peers }, console)?;
            console.report(&findings, |findings| render::findings(findings))?;
            match findings.iter().filter(|finding| !finding.ok).count() {
                0 => Ok(()),
                count => Err(Error::new(
                    ErrorKind::Unavailable,
                    format_args!("{count} of {} checks failed", findings.len()),
                )),
            }
        }
        Command::Id => {
            let status: Status = client.call(Request::Status, console)?;
            console.report(&json!({ "id": status.id }), |_| status.id.to_string())
        }
        Command::Allow { feed, nodes, anyone: _ } => {
            client.call(Request::Allow { feed, nodes }, console)
        }
        Command::Prove { source, blocks, output } => {
            to_file(&output, Request::Prove { target: source.into(), blocks }, client, console)
        }
        Command::Verify { source, repair } => {
            let verified =
                client.call(Request::Verify { target: source.into(), repair }, console)?;
            console.report(&verified, render::verified)?;
            verdict(&verified, repair)
        }
        Command::Clear { feed, blocks, force } => {
            show(Request::Clear { feed, blocks, force }, client, console, quietly)
        }
        Command::Import { dir, name, prefix } => {
            let imported: Imported =
                client.call(Request::Import { folder: absolute(&dir)?, prefix, name }, console)?;
            let FeedInfo { length, held_blocks, .. } = imported.feed;
            if imported.unproven_blocks > 0 {
                let unproven = imported.unproven_blocks;
                console.warning(&format!(
                    "the bitfield claims {unproven} blocks that are missing or damaged; \
                     {held_blocks} of {length} were imported"
                ));
            }
            console.report(&imported, |imported| imported.feed.key.to_string())
        }
        Command::Export { feed, dir, with_secret } => {
            client.call(Request::Export { feed, folder: absolute(&dir)?, with_secret }, console)
        }
    }
}

pub fn check_proof(path: &Path, key: Key, console: &mut Console) -> Result<()> {
    let mut file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
        .map_err(file_error("open", path))?;
    if file.stream_position().is_err() {
        // A proof is read twice, which a pipe does not allow.
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut file, &mut copy)
            .and_then(|_| copy.rewind())
            .map_err(file_error("read", path))?;
        file = copy;
    }
    let proven = feedmesh::check_proof(file, key, &mut *console)?;
    console.note(if console.json {
        json!(proven).to_string()
    } else {
        format!("verified {proven}")
    });
    Ok(())
}

pub fn show<T: Serialize + DeserializeOwned>(
    request: Request,
    client: &mut Client,
    console: &mut Console,
    text: impl FnOnce(&T) -> String,
) -> Result<()> {
    let value = client.call(request, console)?;
    console.report(&value, text)
}

/// For commands that report the feed with `--json`, and otherwise nothing.
fn quietly(_: &FeedInfo) -> String {
    String::new()
}

fn link(
    mut link: Link,
    peers: Vec<PeerAddr>,
    pin: bool,
    client: &mut Client,
    console: &mut Console,
) -> Result<()> {
    if !peers.is_empty() {
        link.peers = peers;
    }
    if pin {
        let status: Status = client.call(Request::Status, console)?;
        link.peers = link.peers.into_iter().map(|peer| peer.with_id(status.id)).collect();
    }
    console.report(&json!({ "link": link, "key": link.key, "peers": link.peers }), |_| {
        link.to_string()
    })
}

/// Writes a request's data to `path`. A regular file appears whole or not at all.
pub fn to_file(
    path: &Path,
    request: Request,
    client: &mut Client,
    console: &mut Console,
) -> Result<()> {
    if path == Path::new("-") {
        return client.call(request, console);
    }
    if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
        console.file = Some(File::create(path).map_err(file_error("write", path))?);
        return client.call(request, console);
    }
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let staged =
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o666)).tempfile_in(folder);
    let (file, staged) = staged.map_err(file_error("write", path))?.into_parts();
    console.file = Some(file);
    client.call::<()>(request, console)?;
    console
        .file
        .take()
        .map_or(Ok(()), |file| file.sync_all())
        .and_then(|()| Ok(staged.persist(path)?))
        .map_err(file_error("write", path))
}

fn verdict(verified: &Verified, repaired: bool) -> Result<()> {
    let message = match (verified.intact, repaired, &verified.error) {
        (true, ..) => return Ok(()),
        (false, false, _) => "the feed is damaged; run `feedmesh verify --repair`".to_owned(),
        (false, true, Some(error)) => {
            format!("the damaged blocks could not be fetched again: {error}")
        }
        (false, true, None) => {
            "the newest head is still damaged; use --peer to fetch it".to_owned()
        }
    };
    Err(Error::new(ErrorKind::Verification, message))
}

/// The daemon has another working folder than this process.
pub fn absolute(path: &Path) -> Result<OsString> {
    Ok(std::path::absolute(path).map_err(file_error("use", path))?.into())
}
