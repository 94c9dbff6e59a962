//! Commands that a test watches while they run.

use std::fs;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::path::Path;
use std::process::{ChildStdin, ChildStdout, Command, Stdio};

use rustix::fs::{CWD, FileType, Mode, OFlags, fcntl_getfl, fcntl_setfl, mknodat};
use tempfile::NamedTempFile;

use crate::harness::*;

pub struct Running {
    pub process: Process,
    stderr: NamedTempFile,
}

impl Running {
    /// Starts `command` with pipes for its stdin and stdout.
    pub fn piped(mut command: Command) -> Self {
        command.stdin(Stdio::piped()).stdout(Stdio::piped());
        Self::start(command)
    }

    pub fn start(mut command: Command) -> Self {
        let stderr = NamedTempFile::new().unwrap();
        let process = Process(command.stderr(stderr.reopen().unwrap()).spawn().unwrap());
        Self { process, stderr }
    }

    pub fn stdin(&mut self) -> ChildStdin {
        self.process.0.stdin.take().unwrap()
    }

    pub fn stdout(&mut self) -> ChildStdout {
        self.process.0.stdout.take().unwrap()
    }

    pub fn stderr(&self) -> String {
        fs::read_to_string(&self.stderr).unwrap()
    }

    #[track_caller]
    pub fn wait_until_it_says(&self, words: &str) {
        eventually(words, || self.stderr().contains(words));
    }

    #[track_caller]
    pub fn ends_with(&mut self, code: i32, words: &str) {
        let (found, stderr) = (exit_code(&mut self.process), self.stderr());
        assert!(found == Some(code) && stderr.contains(words), "{found:?}: {stderr}");
    }
}

#[track_caller]
pub fn exit_code(process: &mut Process) -> Option<i32> {
    eventually("the process ends", || process.0.try_wait().unwrap().is_some());
    process.0.wait().unwrap().code()
}

pub fn read_bytes(mut input: impl Read, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    input.read_exact(&mut bytes).unwrap();
    bytes
}

pub fn read_all(mut input: impl Read) -> Vec<u8> {
    let mut bytes = Vec::new();
    input.read_to_end(&mut bytes).unwrap();
    bytes
}

pub fn make_fifo(path: &Path) {
    mknodat(CWD, path, FileType::Fifo, Mode::RUSR | Mode::WUSR, 0).unwrap();
}

/// Waits until somebody opens the FIFO at `path` to read it, and keeps them waiting.
pub fn hold_reader_of(path: &Path) -> fs::File {
    let mut writer = None;
    eventually("the FIFO is opened", || {
        writer = rustix::fs::open(
            path,
            OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::empty(),
        )
        .ok();
        writer.is_some()
    });
    writer.unwrap().into()
}

pub fn set_nonblocking(descriptor: impl AsFd) {
    fcntl_setfl(&descriptor, fcntl_getfl(&descriptor).unwrap() | OFlags::NONBLOCK).unwrap();
}

/// A pipe with no room, which holds only line ends.
pub fn full_pipe() -> (io::PipeReader, io::PipeWriter) {
    let (reader, writer) = io::pipe().unwrap();
    set_nonblocking(&writer);
    while rustix::io::write(&writer, &[b'\n'; 4096]).is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    (reader, writer)
}

/// An append to `feed` whose input has begun to reach the node, and does not end.
pub fn unfinished_append(host: &Host, feed: &str) -> (Running, ChildStdin) {
    let mut append = Running::piped(host.command(&format!("append {feed}")));
    let mut input = append.stdin();
    // More than the pipe, the socket and the node's queue hold together.
    input.write_all(&vec![0; 16 << 20]).unwrap();
    (append, input)
}
