//! Writes to stderr. A reader that hangs holds up neither a node nor a command that warns.
//!
//! In those, lines go through a bounded queue to a thread of their own. Lines that do not fit, or
//! cannot be written, are dropped and counted.

use std::io::{self, Write};
use std::sync::OnceLock;
use std::thread::{self, ThreadId};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::stdio::Blocking;

const MAX_QUEUED_BYTES: usize = 1 << 20;
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

static WRITER: OnceLock<Option<ThreadId>> = OnceLock::new();
static QUEUE: Mutex<Queue> = Mutex::new(Queue::EMPTY);
static CHANGED: Condvar = Condvar::new();

/// Takes a whole line with each write, and never blocks once the queue is started.
pub struct Log;

struct Queue {
    lines: Vec<Vec<u8>>,
    bytes: usize,
    /// The lines that did not fit behind `lines`.
    dropped: u64,
    is_being_written: bool,
    /// A flush has waited in vain for the lines that are being written.
    is_stalled: bool,
}

pub fn start_queue() {
    WRITER.get_or_init(|| {
        let writer = thread::Builder::new().name("log".into()).spawn(write_forever);
        writer.ok().map(|writer| writer.thread().id())
    });
}

/// Writes a line for the user, in order with stdout unless the reader hangs.
pub fn say(line: &str) {
    _ = Log.write_all(line.as_bytes());
    flush();
}

/// Waits for a limited time until the queue is written.
pub fn flush() {
    let is_pending = |queue: &mut Queue| {
        !queue.is_stalled && (queue.is_being_written || !queue.lines.is_empty())
    };
    let mut queue = QUEUE.lock();
    if CHANGED.wait_while_for(&mut queue, is_pending, FLUSH_LIMIT).timed_out() {
        queue.is_stalled = true;
    }
}

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        // The writer's own report of dropped lines must not be dropped in turn.
        if WRITER.get().copied().flatten().is_none_or(|writer| writer == thread::current().id()) {
            return Blocking(io::stderr()).write(line);
        }
        QUEUE.lock().push(line);
        CHANGED.notify_all();
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Queue {
    const EMPTY: Self = Self {
        lines: Vec::new(),
        bytes: 0,
        dropped: 0,
        is_being_written: false,
        is_stalled: false,
    };

    fn push(&mut self, line: &[u8]) {
        if self.bytes >= MAX_QUEUED_BYTES {
            self.dropped += 1;
        } else {
            self.bytes += line.len();
            self.lines.push(line.into());
        }
    }
}

fn write_forever() {
    let mut unreported = 0;
    loop {
        let batch = next_batch();
        let mut is_flowing = false;
        for line in &batch.lines {
            is_flowing = Blocking(io::stderr()).write_all(line).is_ok();
            unreported += u64::from(!is_flowing);
        }
        unreported += batch.dropped;
        if is_flowing && unreported > 0 {
            tracing::warn!(lines = unreported, "log lines dropped");
            unreported = 0;
        }
    }
}

/// Marks the batch before as written, and waits for more lines.
fn next_batch() -> Queue {
    let mut queue = QUEUE.lock();
    queue.is_being_written = false;
    queue.is_stalled = false;
    CHANGED.notify_all();
    CHANGED.wait_while(&mut queue, |queue| queue.lines.is_empty());
    std::mem::replace(&mut queue, Queue { is_being_written: true, ..Queue::EMPTY })
}
