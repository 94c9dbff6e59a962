//! Appends a file or a stream whole, or hands a pipe of lines on.

use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use feedmesh::{Chunking, FeedRef, Result, ShipNotice};

use super::lines::LineCounter;
use super::pipe::{Appended, append_as_lines_arrive};
use crate::cli::context::Context;
use crate::cli::files::open_input;
use crate::cli::render;
use crate::control::{Observer, Request};

/// Counts the lines that are read through it.
struct Counted<'a, R>(R, &'a mut LineCounter);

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
    let request = Request::append(feed.clone(), chunking);
    let appended = match (chunking, size) {
        (Chunking::Lines, None) => append_as_lines_arrive(feed, input.0, context)?,
        (Chunking::Lines, Some(_)) => {
            let mut lines = LineCounter::default();
            let appended = append_whole(request, Counted(input, &mut lines), size, context)?;
            if lines.take_split() {
                context.console.warning(&ShipNotice::LineSplit.to_string());
            }
            appended
        }
        _ => append_whole(request, input, size, context)?,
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

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&read| self.1.count(&buffer[..read]))
    }
}
