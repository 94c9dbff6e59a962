//! Commands whose daemon is frozen, or only busy.

use std::io::Write;

use rustix::process::Signal;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::harness::*;
use crate::running::*;

const FROZEN: &str = "the daemon, or the command that has the home open, does not answer";

#[test]
fn a_timeout_holds_before_a_request_in_its_middle_and_with_a_full_backlog() {
    let (host, _) = Host::with_feed(b"line\n");
    let daemon = host.daemon();
    let mut follower = Running::piped(host.command("cat log --follow --timeout 5s"));
    let mut output = follower.stdout();
    read_bytes(&mut output, 5);
    daemon.process.signal(Signal::STOP);
    host.fails("cat log --timeout 1s", 1, FROZEN);
    follower.ends_with(1, FROZEN);

    // Through a descriptor, since the path may be too long for an address.
    let home = std::fs::File::open(host.home()).unwrap();
    let path = format!("/proc/self/fd/{}/control.sock", std::os::fd::AsRawFd::as_raw_fd(&home));
    let connect = || {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.connect(&SockAddr::unix(&path)?)
    };
    while connect().is_ok() {}
    host.fails("kv get log key --timeout 1s", 1, FROZEN);
}

#[test]
fn without_a_timeout_one_shot_commands_fail_and_the_others_wait() {
    let (host, _) = Host::with_feed(b"first\n");
    let daemon = host.daemon();
    let mut upload = Running::piped(host.command("append log"));
    let mut input = upload.stdin();
    input.write_all(&vec![0; 4 << 20]).unwrap();
    daemon.process.signal(Signal::STOP);
    std::thread::spawn(move || input.write_all(&vec![0; 64 << 20]));

    let mut status = Running::piped(host.command("status"));
    let mut follower = Running::piped(host.command("cat log --follow"));
    let mut lines = Running::piped(host.command("append log --lines"));
    lines.stdin().write_all(b"second\n").unwrap();
    for command in [&mut status, &mut upload] {
        command.ends_with(1, &format!("warning: {FROZEN}; waiting for it\nerror: {FROZEN}"));
    }
    daemon.process.signal(Signal::CONT);
    lines.ends_with(0, FROZEN);
    assert_eq!(read_bytes(follower.stdout(), 13), b"first\nsecond\n");
}

#[test]
fn a_daemon_that_is_busy_with_a_request_is_not_taken_for_frozen() {
    let (host, _) = Host::with_feed(b"line\n");
    let _daemon = host.daemon();
    let output = host.fails("wait log --replicas 1 --timeout 4s", 1, "error");
    assert!(!String::from_utf8_lossy(&output.stderr).contains(FROZEN));
}
