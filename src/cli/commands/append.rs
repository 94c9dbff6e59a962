//! `feedmesh append`.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;
use std::sync::mpsc;

use feedmesh::{Chunking, FeedRef, MAX_BLOCK_SIZE, Result};
use serde::Serialize;

use crate::cli::context::Context;
use crate::cli::files::file_error;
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
    let (input, size): (Box<dyn Read + Send>, _) = match file.filter(|&path| path != Path::new("-"))
    {
        Some(path) => {
            let file = File::open(path).map_err(file_error("open", path))?;
            let size = file
                .metadata()
                .ok()
                .filter(|metadata| metadata.is_file())
                .map(|metadata| metadata.len());
            (Box::new(file), size)
        }
        None => (Box::new(io::stdin()), None),
    };
    let mut appended = Appended::default();
    let bar = context.console.bar.clone();
    let is_live = chunking == Chunking::Lines && size.is_none();
    let mut append = |input: &mut dyn Read| {
        let sent = |bytes: usize| {
            appended.bytes += bytes as u64;
            if !is_live && appended.bytes > 0 {
                bar.set(appended.bytes, size);
            }
        };
        let blocks: Range<u64> =
            context.upload(Request::Append { feed: feed.clone(), chunking }, input, sent)?;
        appended.blocks += blocks.end - blocks.start;
        appended.length = blocks.end;
        Ok(())
    };
    if size.is_none() {
        // Appending nothing shows a wrong feed now, and not when input first arrives.
        append(&mut io::empty())?;
    }
    if is_live {
        in_whole_lines(input, &mut append)?;
    } else {
        append(&mut { input })?;
    }
    context.console.report(&appended, render::nothing)
}

/// Hands `commit` all the whole lines that have arrived, each time it has returned.
fn in_whole_lines(
    mut input: Box<dyn Read + Send>,
    commit: &mut dyn FnMut(&mut dyn Read) -> Result<()>,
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
                commit(&mut &pending[..=searched + at])?;
                pending.drain(..=searched + at);
            }
            // The node refuses it, and names the limit.
            None if pending.len() > MAX_BLOCK_SIZE => break,
            None => {}
        }
    }
    if pending.is_empty() { Ok(()) } else { commit(&mut &pending[..]) }
}
