//! Stdin and stdout that are sockets, non-blocking, endless or closed.

use std::fs;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use crate::harness::*;
use crate::running::*;

/// Runs `line` with non-blocking sockets for stdin and stdout, and returns its output.
#[track_caller]
fn through_sockets(host: &Host, line: &str, input: &[u8]) -> Vec<u8> {
    let [(mut to_stdin, stdin), (from_stdout, stdout)] = [(); 2].map(|()| {
        let (ours, theirs) = UnixStream::pair().unwrap();
        set_nonblocking(&theirs);
        (ours, OwnedFd::from(theirs))
    });
    let mut command = host.command(line);
    command.stdin(stdin).stdout(stdout);
    let mut running = Running::start(command);
    let output = std::thread::scope(|scope| {
        scope.spawn(move || to_stdin.write_all(input));
        read_all(from_stdout)
    });
    running.ends_with(0, "");
    output
}

fn into_closed_pipe(host: &Host, line: &str) -> Running {
    let (mut command, (reader, writer)) = (host.command(line), io::pipe().unwrap());
    drop(reader);
    command.stdout(writer);
    Running::start(command)
}

#[test]
fn every_name_for_stdin_and_stdout_uses_the_inherited_socket() {
    let content = random_bytes(1, 2 << 20);
    for (stdin, stdout) in [("-", "-"), ("/dev/stdin", "/dev/stdout"), ("/dev/fd/0", "/dev/fd/1")] {
        let host = Host::new();
        let key = host.text("create log");
        through_sockets(&host, &format!("append log {stdin}"), &content);
        let proof = through_sockets(&host, &format!("prove log --blocks 0.. -o {stdout}"), b"");
        assert!(
            through_sockets(&host, &format!("check-proof {stdin} --key {key}"), &proof) == content
        );

        host.ok("create map --kind kv");
        through_sockets(&host, &format!("kv load map {stdin}"), br#"{"key": "a", "value": "b"}"#);
        assert_eq!(host.ok("kv get map a"), b"b");

        let config = b"advertise = ['example.org']";
        assert!(
            through_sockets(&host, &format!("config check {stdin}"), config)
                .ends_with(b"is valid\n")
        );
        let link = through_sockets(&host, &format!("--config {stdin} link log"), config);
        assert!(link.ends_with(b"example.org:7733\n"));
    }
}

#[test]
fn a_piped_config_is_read_once_and_never_taken_for_an_empty_one() {
    let (host, key) = Host::with_feed(b"x");
    let config = b"advertise = ['example.org']";
    let link = host.feed("--config /dev/stdin link log", config);
    assert_eq!(link, format!("feedmesh://{key}?peer=example.org:7733\n").as_bytes());
    host.fails_on("--config - append log", config, 1, "stdin can be read only once");

    let mut daemon = Running::piped(host.command("--config - daemon --listen 127.0.0.1:0"));
    daemon.stdin().write_all(config).unwrap();
    eventually("the daemon runs", || host.json("status")["running"] == true);
    host.fails("config reload", 1, "can be read only once");
    assert_eq!(host.ok("link log"), link);
}

#[test]
fn endless_garbage_is_refused_as_a_proof() {
    let (host, key) = Host::with_feed(b"x");
    for start in [Vec::new(), host.ok("prove log --blocks 0..1 -o -")] {
        let mut check = Running::piped(host.command(&format!("check-proof - --key {key}")));
        let mut input = check.stdin();
        input.write_all(&start).unwrap();
        assert!((0..1024).any(|_| input.write_all(&[b'y'; 1 << 16]).is_err()));
        check.ends_with(3, "not valid");
    }
}

#[test]
fn a_waiting_command_ends_quietly_once_its_reader_has_gone() {
    for with_daemon in [false, true] {
        let (host, _) = Host::with_feed(b"x");
        let _daemon = with_daemon.then(|| host.daemon());
        host.ok("create map --kind kv");
        host.ok("create site --kind folder");
        fs::create_dir(host.path("site")).unwrap();
        for (line, first_output) in [
            ("cat log --follow", 1),
            ("kv watch map", 0),
            ("folder commit site site --watch", 1),
            ("folder checkout site copy --follow", 1),
        ] {
            let mut waiting = Running::piped(host.command(line));
            read_bytes(waiting.stdout(), first_output);
            waiting.ends_with(0, "");
            assert_eq!(waiting.stderr(), "", "{line}");
        }
    }
}

#[test]
fn a_closed_pipe_is_no_success_for_a_command_that_prints_nothing() {
    let (host, _) = Host::with_feed(b"x");
    into_closed_pipe(&host, "wait log --replicas 1 --timeout 1s").ends_with(1, "error");
}

#[test]
fn a_verdict_and_a_stored_change_are_not_hidden_by_output_that_fails() {
    let (mut host, key) = Host::with_feed(b"content");
    host.prelude = "exec >/dev/full";
    host.fails("append log --json", 1, "the change itself is stored");

    flip_byte(&host.feed_file(&key, "data"), 0);
    host.prelude = "";
    into_closed_pipe(&host, "verify log").ends_with(3, "damaged");
}

#[test]
fn a_socket_is_read_on_any_descriptor() {
    let (mut host, _) = Host::with_feed(b"");
    host.prelude = "exec 7<&0 </dev/null";
    through_sockets(&host, "append log /dev/fd/7", b"content");
    assert_eq!(host.text("cat log"), "content");
}
