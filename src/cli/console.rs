//! The terminal: results, warnings, progress bars and the exit code.

use std::fmt::Display;
use std::io::{self, IsTerminal, Write};
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use feedmesh::{Error, ErrorKind, Progress, Result};
use indicatif::{ProgressBar, ProgressStyle};
use rustix::io::Errno;
use serde::Serialize;

use super::stderr;
use super::stdio::{self, Blocking};
use crate::control::Observer;

/// Work that is over sooner than this shows no bar.
const BAR_DELAY: Duration = Duration::from_millis(300);

pub struct Console {
    pub json: bool,
    /// Where a request's data goes instead of stdout.
    pub file: Option<std::fs::File>,
    pub bar: Bar,
    /// Reports one round of a command that keeps going.
    pub round: fn(&mut Self, serde_json::Value) -> Result<()>,
    /// From then on, a failure to print must not read as if nothing had been done.
    pub has_made_change: bool,
    is_piped: bool,
    is_pipe_closed: bool,
}

/// A progress bar that appears only on a terminal, and only for long work.
#[derive(Clone)]
pub struct Bar {
    bar: ProgressBar,
    show_at: Option<Instant>,
}

impl Console {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            file: None,
            bar: Bar::new(),
            round: |_, _| Ok(()),
            has_made_change: false,
            is_piped: stdio::is_stdout_piped(),
            is_pipe_closed: false,
        }
    }

    /// Prints `value` as JSON, or else the text that `text` makes of it.
    pub fn report<T: Serialize>(
        &mut self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        self.bar.bar.finish_and_clear();
        let text = if self.json {
            serde_json::to_string(value).map_err(io::Error::from)?
        } else {
            text(value)
        };
        if text.is_empty() {
            return Ok(());
        }
        self.data(format!("{text}\n").as_bytes())
    }

    /// Like [`Self::report`], where the exit code has a verdict to give even if nobody reads this.
    pub fn report_verdict<T: Serialize>(
        &mut self,
        value: &T,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        let reported = self.report(value, text);
        if std::mem::take(&mut self.is_pipe_closed) { Ok(()) } else { reported }
    }

    /// Clears the bar, and makes it ready for other work.
    pub fn restart_bar(&mut self) {
        std::mem::replace(&mut self.bar, Bar::new()).bar.finish_and_clear();
    }

    /// Says something on stderr that is neither a result nor a problem.
    pub fn note(&self, message: impl Display) {
        self.bar.bar.suspend(|| stderr::say(&format!("{message}\n")));
    }

    /// Reports an error, and returns the exit code.
    pub fn conclude(&mut self, result: Result<()>) -> u8 {
        self.bar.bar.finish_and_clear();
        match result {
            Err(error) if !std::mem::take(&mut self.is_pipe_closed) => {
                self.note(format_args!("error: {error}"));
                exit_code(&error)
            }
            _ => 0,
        }
    }

    pub fn close_stdout(&self) {
        if let Ok(null) = std::fs::File::create("/dev/null") {
            _ = rustix::stdio::dup2_stdout(null);
        }
    }
}

impl Write for Console {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if let Some(file) = &mut self.file {
            return file.write(bytes);
        }
        // A bar would garble data on the same terminal.
        if self.bar.show_at.is_some() && io::stdout().is_terminal() {
            self.bar.show_at = None;
            self.bar.bar.finish_and_clear();
        }
        let written = Blocking(io::stdout()).write(bytes);
        written.inspect_err(|error| self.is_pipe_closed = error.kind() == io::ErrorKind::BrokenPipe)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Observer for Console {
    fn data(&mut self, bytes: &[u8]) -> Result<()> {
        self.write_all(bytes).map_err(|error| {
            let outcome = if self.has_made_change { "; the change itself is stored" } else { "" };
            Error::new(ErrorKind::Io, format_args!("cannot write the output: {error}{outcome}"))
        })
    }

    fn make_durable(&mut self) -> Result<()> {
        // Only a file can be flushed.
        match rustix::fs::fsync(io::stdout()) {
            Ok(()) | Err(Errno::INVAL | Errno::ROFS | Errno::NOTSUP) => Ok(()),
            Err(error) => {
                Err(Error::new(ErrorKind::Io, format_args!("cannot flush the output: {error}")))
            }
        }
    }

    fn progress(&mut self, progress: Progress) {
        self.bar.set(progress.done, Some(progress.total).filter(|&total| total > 0));
    }

    fn round(&mut self, result: serde_json::Value) -> Result<()> {
        (self.round)(self, result)
    }

    fn warning(&mut self, message: &str) {
        // The command goes on after a warning, also if nobody reads it.
        stderr::start_queue();
        self.note(format_args!("warning: {message}"));
    }

    fn pipe(&self) -> Option<BorrowedFd<'_>> {
        (self.is_piped && self.file.is_none()).then(rustix::stdio::stdout)
    }

    fn pipe_closed(&mut self) {
        self.is_pipe_closed = true;
    }
}

impl Bar {
    fn new() -> Self {
        let show_at = io::stderr().is_terminal().then(|| Instant::now() + BAR_DELAY);
        Self { bar: ProgressBar::hidden(), show_at }
    }

    pub fn set(&self, done: u64, total: Option<u64>) {
        if let Some(total) = total {
            self.bar.set_length(total);
        }
        self.bar.set_position(done);
        if self.bar.is_hidden() && self.show_at.is_some_and(|at| Instant::now() >= at) {
            let template = match total {
                Some(_) => "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
                None => "{spinner} {bytes}  {bytes_per_sec}",
            };
            self.bar.set_style(
                ProgressStyle::with_template(template)
                    .unwrap_or_else(|_| ProgressStyle::default_bar()),
            );
            self.bar.set_draw_target(indicatif::ProgressDrawTarget::stderr());
        }
    }
}

fn exit_code(error: &Error) -> u8 {
    match error.kind() {
        ErrorKind::InvalidInput => 2,
        ErrorKind::Verification | ErrorKind::Forked => 3,
        ErrorKind::NotFound => 4,
        _ => 1,
    }
}
