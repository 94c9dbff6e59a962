//! Homes, daemons and commands for the tests.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::process::{Child, ChildStdin, Command, Output, Stdio};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

const BINARY: &str = env!("CARGO_BIN_EXE_feedmesh");
const DEADLINE: Duration = Duration::from_secs(90);

/// A home, inside a folder that also holds the test's other files.
pub struct Host {
    folder: TempDir,
    /// Shell commands to run before the binary, such as `ulimit`.
    pub prelude: &'static str,
}

/// A process that is killed when this is dropped.
pub struct Process(pub Child);

pub struct Daemon {
    pub process: Process,
    pub address: String,
    log: PathBuf,
}

/// A running command whose output is read line by line.
pub struct Follower {
    _process: Process,
    lines: mpsc::Receiver<String>,
}

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + DEADLINE;
    while !condition() {
        assert!(Instant::now() < deadline, "never happened: {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub fn random_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn flip_byte(path: &Path, offset: u64) {
    let (file, mut byte) = (File::options().read(true).write(true).open(path).unwrap(), [0]);
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[byte[0] ^ 1], offset).unwrap();
}

/// The name and content of each file below `folder`.
pub fn snapshot(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() {
            files.extend(snapshot(&path));
        } else if path.is_file() {
            files.push((path.clone(), fs::read(path).unwrap()));
        }
    }
    files.sort();
    files
}

impl Host {
    pub fn new() -> Self {
        Self::inside(env!("CARGO_TARGET_TMPDIR").as_ref())
    }

    pub fn inside(parent: &Path) -> Self {
        Self { folder: TempDir::new_in(parent).unwrap(), prelude: "" }
    }

    /// A host with a feed named "log" that holds `content` in 4 KiB blocks.
    pub fn with_feed(content: &[u8]) -> (Self, String) {
        let host = Self::new();
        let key = host.text("create log");
        host.append("log", content);
        (host, key)
    }

    /// A copy of the home, as from a backup.
    pub fn duplicate(&self) -> Self {
        let copy = Self::new();
        assert!(
            Command::new("cp")
                .arg("-a")
                .args([self.home(), copy.home()])
                .status()
                .unwrap()
                .success()
        );
        copy
    }

    /// Writes the home's config file.
    pub fn configure(&self, text: &str) {
        fs::create_dir_all(self.home()).unwrap();
        fs::write(self.home().join("feedmesh.toml"), text).unwrap();
    }

    pub fn home(&self) -> PathBuf {
        self.path("home")
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn feed_file(&self, key: &str, name: &str) -> PathBuf {
        self.home().join("feeds").join(key).join(name)
    }

    /// Splits `line` at spaces. Relative paths are beside the home.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(if self.prelude.is_empty() { BINARY } else { "bash" });
        if !self.prelude.is_empty() {
            command.args(["-c", &format!("{}; exec \"$0\" \"$@\"", self.prelude), BINARY]);
        }
        command.args(line.split(' ')).current_dir(&self.folder).env("FEEDMESH_HOME", self.home());
        command.env_remove("RUST_LOG").env_remove("FEEDMESH_CONFIG").stdin(Stdio::null());
        command
    }

    pub fn run(&self, line: &str, input: &[u8]) -> Output {
        let mut child = self
            .command(line)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        })
    }

    #[track_caller]
    pub fn feed(&self, line: &str, input: &[u8]) -> Vec<u8> {
        let output = self.run(line, input);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    #[track_caller]
    pub fn ok(&self, line: &str) -> Vec<u8> {
        self.feed(line, &[])
    }

    #[track_caller]
    pub fn text(&self, line: &str) -> String {
        String::from_utf8(self.ok(line)).unwrap().trim_end().into()
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_slice(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// What a command that succeeds prints on stderr.
    #[track_caller]
    pub fn warnings(&self, line: &str) -> String {
        String::from_utf8(self.fails(line, 0, "").stderr).unwrap()
    }

    #[track_caller]
    pub fn append(&self, feed: &str, content: &[u8]) {
        self.feed(&format!("append {feed}"), content);
    }

    #[track_caller]
    pub fn fails(&self, line: &str, code: i32, cause: &str) -> Output {
        self.fails_on(line, b"input", code, cause)
    }

    #[track_caller]
    pub fn fails_on(&self, line: &str, input: &[u8], code: i32, cause: &str) -> Output {
        let output = self.run(line, input);
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && stderr.contains(cause),
            "{line}: {}: {stderr}",
            output.status
        );
        output
    }

    #[track_caller]
    pub fn wait_for(&self, feed: &str, field: &str, value: impl Into<Value>) {
        let value = value.into();
        eventually(&format!("{field} becomes {value}"), || {
            self.json(&format!("info {feed}"))[field] == value
        });
    }

    pub fn spawn(&self, line: &str) -> (Process, ChildStdin) {
        let mut child = self.command(line).stdin(Stdio::piped()).spawn().unwrap();
        let stdin = child.stdin.take().unwrap();
        (Process(child), stdin)
    }

    pub fn follow(&self, line: &str) -> Follower {
        let mut child = self.command(line).stdout(Stdio::piped()).spawn().unwrap();
        let (stdout, (sender, lines)) =
            (BufReader::new(child.stdout.take().unwrap()), mpsc::channel());
        std::thread::spawn(move || {
            stdout.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Follower { _process: Process(child), lines }
    }

    pub fn daemon(&self) -> Daemon {
        self.daemon_at("127.0.0.1:0")
    }

    pub fn daemon_at(&self, address: &str) -> Daemon {
        let log = self.path("daemon.log");
        let mut command = self.command(&format!("daemon --log-format json --listen {address}"));
        let process = Process(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        let mut daemon = Daemon { process, address: String::new(), log };
        daemon.address = daemon.wait_for_event("listening")["address"].as_str().unwrap().into();
        eventually("the control socket is up", || self.json("status")["running"] == true);
        daemon
    }
}

impl Daemon {
    pub fn link(&self, key: &str) -> String {
        format!("feedmesh://{key}?peer={}", self.address)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    pub fn events(&self, message: &str) -> Vec<Value> {
        let log = self.log();
        let whole_lines = log[..log.rfind('\n').unwrap_or(0)].lines();
        let events = whole_lines.map(|line| {
            serde_json::from_str::<Value>(line).unwrap_or_else(|_| panic!("not JSON: {line}"))
        });
        events.filter(|event| event["message"] == message).collect()
    }

    #[track_caller]
    pub fn wait_for_event(&self, message: &str) -> Value {
        eventually(message, || !self.events(message).is_empty());
        self.events(message).remove(0)
    }

    /// The whole response of the port that `[metrics]` names.
    pub fn get(&self, path: &str) -> String {
        let event = self.wait_for_event("serving metrics");
        let mut stream = TcpStream::connect(event["address"].as_str().unwrap()).unwrap();
        write!(stream, "GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        response
    }

    /// Stops it cleanly, and returns its address.
    pub fn stop(mut self) -> String {
        self.process.signal(Signal::TERM);
        assert!(self.process.0.wait().unwrap().success(), "{}", self.log());
        self.address
    }

    /// Kills it, and returns its address.
    pub fn kill(self) -> String {
        self.address
    }
}

impl Follower {
    #[track_caller]
    pub fn line(&self) -> String {
        self.lines.recv_timeout(DEADLINE).unwrap()
    }
}

impl Process {
    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.0)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}
