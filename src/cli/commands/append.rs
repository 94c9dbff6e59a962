//! `feedmesh append`.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc;

use feedmesh::{Chunking, Error, FeedRef, MAX_BLOCK_SIZE, Result};
use serde::Serialize;

use crate::cli::context::Context;
use crate::cli::files::{file_error, open_input};
use crate::cli::render;
use crate::control::Request;

/// Lines that arrive during one commit share the next, up to about this many bytes.
const MAX_BATCH: usize = 8 << 20;
const READ_SIZE: usize = 256 << 10;

#[derive(Default, Serialize)]
struct Appended {
    blocks: u64,
    bytes: u64,
    /// The feed's length after the last of them.
    length: u64,
}

pub fn run(
    feed: FeedRef,
    file: Option<&Path>,
    chunking: Chunking,
    context: &mut Context,
) -> Result<()> {
    let path = file.unwrap_or(Path::new("-"));
    let input = open_input(path)?;
    let metadata = input.0.metadata().ok().filter(|_| path != Path::new("-"));
    let size = metadata.filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
    let appended = if chunking == Chunking::Lines && size.is_none() {
        append_as_lines_arrive(&feed, input, context)?
    } else {
        append_whole(Request::append(feed, chunking), input, size, context)?
    };
    context.console.report(&appended, render::nothing)
}

fn append_whole(
    request: Request,
    input: impl Read,
    size: Option<u64>,
    context: &mut Context,
) -> Result<Appended> {
    if size.is_none() {
        // Appending nothing shows a wrong feed now, and not when input first arrives.
        context.upload::<Range<u64>>(request.clone(), io::empty(), |_| {})?;
    }
    let (bar, mut bytes) = (context.console.bar.clone(), 0);
    let blocks: Range<u64> = context.upload(request, input, |sent| {
        bytes += sent as u64;
        if bytes > 0 {
            bar.set(bytes, size);
        }
    })?;
    Ok(Appended { blocks: blocks.end - blocks.start, bytes, length: blocks.end })
}

fn append_as_lines_arrive(
    feed: &FeedRef,
    input: impl Read + Send + 'static,
    context: &mut Context,
) -> Result<Appended> {
    context.keep_going();
    let mut appended = Appended::default();
    let mut commit = |lines: &[u8]| {
        let blocks = context.append_lines(feed, lines, appended.length)?;
        appended.blocks += blocks.end - blocks.start;
        appended.bytes += lines.len() as u64;
        appended.length = blocks.end;
        Ok(())
    };
    // Appending nothing shows a wrong feed at once, and tells the feed's length.
    commit(&[])?;
    match in_whole_lines(input, commit) {
        Err(error) if appended.blocks > 0 => {
            let stored = format!("the first {} lines are stored", appended.blocks);
            Err(Error::new(error.kind(), format_args!("{error}; {stored}")))
        }
        outcome => outcome.map(|()| appended),
    }
}

/// Hands `commit` all the whole lines that have arrived, each time it has returned.
fn in_whole_lines(
    mut input: impl Read + Send + 'static,
    mut commit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let (sender, pieces) = mpsc::sync_channel(MAX_BATCH / (64 << 10));
    std::thread::spawn(move || {
        let mut buffer = vec![0; READ_SIZE];
        loop {
            let piece = match input.read(&mut buffer) {
                Ok(0) => return,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                read => read.map(|length| buffer[..length].to_vec()),
            };
            if sender.send(piece.map_err(file_error("read", Path::new("the input")))).is_err() {
                return;
            }
        }
    });
    let mut pending = Vec::new();
    while let Ok(piece) = pieces.recv() {
        let searched = pending.len();
        pending.extend(piece?);
        while pending.len() < MAX_BATCH
            && let Ok(piece) = pieces.try_recv()
        {
            pending.extend(piece?);
        }
        match memchr::memrchr(b'\n', &pending[searched..]) {
            Some(at) => {
                commit(&pending[..=searched + at])?;
                pending.drain(..=searched + at);
            }
            // The node refuses it, and names the limit.
            None if pending.len() > MAX_BLOCK_SIZE => break,
            None => {}
        }
    }
    if pending.is_empty() { Ok(()) } else { commit(&pending) }
}
