//! Carries out `cat`.

use std::io::{self, Write};
use std::time::Duration;

use bytes::Bytes;
use feedmesh::{Chunk, Feed, Node, Progress, Reader, Result, Selection, Span};
use futures_lite::FutureExt;
use tokio::time::{Instant, timeout_at};

use super::target::open;
use crate::control::output::Output;
use crate::control::request::{Format, Reply, Request, Select, Target};

/// A cursor is written at most this often, so a kill repeats the output of about this long.
const CURSOR_INTERVAL: Duration = Duration::from_millis(200);
/// JSON can take six bytes for one, and a frame has a limit. Hex takes two.
const LONGEST_ESCAPED: usize = 48 << 20;

/// Moves a cursor behind the output.
struct Cursor<'a> {
    feed: &'a Feed,
    name: &'a str,
    /// Where the output ends, if the cursor is not there yet.
    unsaved: Option<u64>,
    due: Instant,
}

pub async fn read(
    node: &Node,
    target: Target,
    span: Span,
    follow: bool,
    output: &Output,
) -> Result<()> {
    let feed = open(node, target.clone()).await?;
    let mut selection = Selection::from(span);
    selection.follow = follow;
    let resume = |span| Request::Read { target: target.clone(), span, follow };
    send_all(&feed, feed.select(selection).await?, Format::Raw, None, resume, output).await
}

pub async fn select(node: &Node, request: Select, output: &Output) -> Result<()> {
    let feed = open(node, request.target.clone()).await?;
    let (mut selection, cursor) = (request.selection, request.cursor.as_deref());
    if let Some(block) = cursor.and_then(|name| feed.cursor(name)).filter(|_| !request.is_resumed) {
        (selection.span, selection.since, selection.last) = (Span::blocks(block..), None, None);
    }
    let reader = feed.select(selection).await?;
    let resume = |span| {
        let mut rest = selection;
        (rest.span, rest.since, rest.until, rest.last) = (span, None, None, None);
        Request::Select(Select { selection: rest, is_resumed: true, ..request.clone() })
    };
    // "The last" and "since" would mean other blocks after a restart, also if none is written yet.
    output.resumable_data(Bytes::new(), resume(reader.remaining())).await;
    let cursor =
        cursor.map(|name| Cursor { feed: &feed, name, unsaved: None, due: Instant::now() });
    send_all(&feed, reader, request.format, cursor, resume, output).await
}

async fn send_all(
    feed: &Feed,
    mut reader: Reader,
    format: Format,
    mut cursor: Option<Cursor<'_>>,
    resume: impl Fn(Span) -> Request,
    output: &Output,
) -> Result<()> {
    if reader.is_stale() {
        output
            .warn("no peer answered, so this is the local copy, and the feed may be longer")
            .await;
    }
    warn_of_skipped(&mut reader, output).await;
    let (mut progress, total) = (Progress::default(), estimate_size(feed, reader.remaining()));
    loop {
        let held_up = reader.held_up();
        let warn_if_held_up = async {
            output.warn(format!("waiting: {}", held_up.await)).await;
            std::future::pending().await
        };
        let next = async {
            match &mut cursor {
                Some(cursor) => cursor.next(&mut reader, output).await,
                None => reader.next().await,
            }
        };
        let next = next.or(warn_if_held_up).await;
        warn_of_skipped(&mut reader, output).await;
        let Some(chunk) = next? else { return Ok(()) };
        let data = match format {
            Format::Raw => chunk.data(),
            Format::Jsonl => json_lines(&chunk)?.into(),
        };
        output.resumable_data(data, resume(reader.remaining())).await;
        progress.done += chunk.data().len() as u64;
        if let Some(total) = total {
            progress.total = total.max(progress.done);
            output.reply(Reply::Progress(progress)).await;
        }
    }
}

impl Cursor<'_> {
    /// The reader's next chunk. All that it has yielded before has been sent.
    async fn next(&mut self, reader: &mut Reader, output: &Output) -> Result<Option<Chunk>> {
        if let Span::Blocks(rest) = reader.remaining() {
            self.unsaved = Some(rest.start).filter(|&end| self.feed.cursor(self.name) != Some(end));
        }
        // Until the cursor is due, chunks that are ready go out first.
        if self.unsaved.is_some()
            && Instant::now() < self.due
            && let Ok(next) = timeout_at(self.due, reader.next()).await
        {
            let has_ended = !matches!(next, Ok(Some(_)));
            if has_ended {
                self.save(output).await?;
            }
            return next;
        }
        self.save(output).await?;
        reader.next().await
    }

    async fn save(&mut self, output: &Output) -> Result<()> {
        let Some(block) = self.unsaved.take() else { return Ok(()) };
        output.confirm().await;
        self.feed.set_cursor(self.name, Some(block)).await?;
        self.due = Instant::now() + CURSOR_INTERVAL;
        Ok(())
    }
}

async fn warn_of_skipped(reader: &mut Reader, output: &Output) {
    for skipped in reader.take_skipped() {
        output.warn(skipped).await;
    }
}

/// The bytes in `span`, if it has an end.
fn estimate_size(feed: &Feed, span: Span) -> Option<u64> {
    match span {
        Span::Bytes(bytes) => Some(bytes.end? - bytes.start),
        Span::Blocks(blocks) => {
            let (info, count) = (feed.info(), blocks.end? - blocks.start);
            Some((info.byte_length as f64 * count as f64 / info.length as f64) as u64)
        }
        _ => None,
    }
}

fn json_lines(chunk: &Chunk) -> io::Result<Vec<u8>> {
    let mut lines = Vec::with_capacity(2 * chunk.data().len());
    for (index, block) in chunk.block_range().zip(chunk.blocks()) {
        let escaped = || block.len() + 5 * block.iter().filter(|byte| **byte < b' ').count();
        let fits = 6 * block.len() <= LONGEST_ESCAPED || escaped() <= LONGEST_ESCAPED;
        match str::from_utf8(block) {
            Ok(text) if fits => {
                write!(lines, r#"{{"index":{index},"data":"#)?;
                serde_json::to_writer(&mut lines, text)?;
            }
            _ => write!(lines, r#"{{"index":{index},"data_hex":"{}""#, hex::encode(block))?,
        }
        lines.extend(b"}\n");
    }
    Ok(lines)
}
