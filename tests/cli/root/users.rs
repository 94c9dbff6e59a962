//! Root, and a member of the daemon's group, on the home of another user.

use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::running::*;

const ROOT: u32 = 0;
/// Also the group of the home, and of the member.
const OWNER: u32 = 61001;
const MEMBER: u32 = 61002;

/// A folder of root's that all may read, with the binary and the owner's home.
struct Machine(TempDir);

impl Machine {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let (binary, home) = (folder.path().join("feedmesh"), folder.path().join("home"));
        // With a copy by this process, a parallel test's fork would keep the file busy.
        let mut copy = Command::new("cp");
        assert!(copy.arg(env!("CARGO_BIN_EXE_feedmesh")).arg(&binary).status().unwrap().success());
        fs::create_dir(&home).unwrap();
        fs::write(home.join("feedmesh.toml"), "[control]\ngroup_access = true").unwrap();
        for (path, user, mode) in [
            (folder.path(), ROOT, 0o755),
            (&binary, ROOT, 0o755),
            (&home, OWNER, 0o710),
            (&home.join("feedmesh.toml"), OWNER, 0o600),
        ] {
            chown(path, Some(user), Some(user)).unwrap();
            fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
        }
        Self(folder)
    }

    fn start(&self, user: u32, line: &str) -> Running {
        let mut command = Command::new(self.0.path().join("feedmesh"));
        command.args(line.split(' ')).current_dir(&self.0).env_clear().env("FEEDMESH_HOME", "home");
        command.uid(user).gid(user.min(OWNER));
        Running::piped(command)
    }

    #[track_caller]
    fn run(&self, user: u32, line: &str, input: &[u8]) -> Vec<u8> {
        let mut running = self.start(user, line);
        running.stdin().write_all(input).unwrap();
        let output = read_all(running.stdout());
        running.ends_with(0, "");
        output
    }

    fn daemon(&self, user: u32) -> Running {
        let daemon = self.start(user, "daemon --listen 127.0.0.1:0");
        daemon.wait_until_it_says("listening");
        self.run(OWNER, "status", b"");
        daemon
    }

    fn files_of_root(&self) -> String {
        let mut find = Command::new("find");
        find.arg(self.0.path().join("home")).args(["-user", "0", "-o", "-group", "0"]);
        String::from_utf8(find.output().unwrap().stdout).unwrap()
    }
}

#[test]
#[ignore = "needs root"]
fn root_runs_the_node_as_the_owner_and_keeps_its_own_files() {
    let machine = Machine::new();
    let private = machine.0.path().join("private");
    fs::write(&private, "content").unwrap();
    fs::set_permissions(&private, Permissions::from_mode(0o600)).unwrap();
    for line in [
        "create log",
        "append log private",
        "allow log --anyone",
        "prove log --blocks 0.. -o proof",
    ] {
        machine.run(ROOT, line, b"");
    }
    machine.start(ROOT, "export log backup").ends_with(1, "done as the home's owner, user 61001");
    assert_eq!(machine.files_of_root(), "");

    let _daemon = machine.daemon(ROOT);
    machine.run(ROOT, "create other", b"");
    machine.start(ROOT, "export log backup").ends_with(1, "its user (61001) and its view");
    assert_eq!(machine.run(OWNER, "cat log", b""), b"content");
    assert_eq!(machine.files_of_root(), "");
}

#[test]
#[ignore = "needs root"]
fn root_is_refused_where_the_owner_cannot_reach_the_home() {
    let machine = Machine::new();
    fs::set_permissions(&machine.0, Permissions::from_mode(0o700)).unwrap();
    machine.start(ROOT, "create log").ends_with(1, "root cannot open it as that user");
    assert_eq!(machine.files_of_root(), "");
}

#[test]
#[ignore = "needs root"]
fn the_pipes_of_another_user_are_read_and_written() {
    let machine = Machine::new();
    let key = String::from_utf8(machine.run(OWNER, "create map --kind kv", b"")).unwrap();
    machine.run(OWNER, "kv load map /dev/stdin", br#"{"key": "a", "value": "b"}"#);
    let proof = machine.run(OWNER, "kv prove map a -o /dev/stdout", b"");
    assert_eq!(machine.run(OWNER, &format!("check-proof - --key {}", key.trim()), &proof), b"b");
}

#[test]
#[ignore = "needs root"]
fn the_commands_of_a_member_wait_for_the_daemon_to_return() {
    const NO_DAEMON: &str = "no daemon is running";
    for signal in [Signal::TERM, Signal::KILL] {
        let machine = Machine::new();
        let mut daemon = machine.daemon(OWNER);
        machine.run(MEMBER, "create log", b"");
        let [mut append, mut follower, mut impatient] =
            ["append log --lines", "cat log --follow", "cat log --follow --timeout 5s"]
                .map(|line| machine.start(MEMBER, line));
        let (mut input, mut outputs) = (append.stdin(), [follower.stdout(), impatient.stdout()]);
        input.write_all(b"1\n").unwrap();
        outputs.iter_mut().for_each(|output| assert_eq!(read_bytes(output, 2), b"1\n"));

        daemon.process.signal(signal);
        exit_code(&mut daemon.process);
        input.write_all(b"2\n").unwrap();
        machine.start(MEMBER, "list").ends_with(1, NO_DAEMON);
        impatient.ends_with(1, "gave up after 5s");
        append.wait_until_it_says(NO_DAEMON);

        let _daemon = machine.daemon(OWNER);
        assert_eq!(read_bytes(&mut outputs[0], 2), b"2\n");
        drop(input);
        append.ends_with(0, "");
        assert_eq!(follower.stderr().matches("warning").count(), 1);
        assert_eq!(machine.run(MEMBER, "cat log", b""), b"1\n2\n");
    }
}
