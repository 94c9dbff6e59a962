//! Something outside the daemon hangs: the reader of its log, a file, a client or systemd.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Stdio;
use std::time::Duration;

use rustix::process::Signal;

use crate::harness::*;
use crate::running::*;

const DAEMON: &str = "daemon --listen 127.0.0.1:0";

fn wait_until_running(host: &Host) {
    eventually("the daemon runs", || host.json("status")["running"] == true);
}

/// A daemon with a thread that waits for a FIFO, and what keeps it waiting.
fn stuck_daemon(host: &Host) -> (Running, Running, fs::File) {
    let daemon = Running::start(host.command(DAEMON));
    wait_until_running(host);
    let key = host.text("create site --kind folder");
    host.ok("folder checkout site copy");
    let mut records = fs::read_dir(host.feed_file(&key, "checkouts")).unwrap();
    let fifo = records.next().unwrap().unwrap().path();
    fs::remove_file(&fifo).unwrap();
    make_fifo(&fifo);
    (daemon, Running::start(host.command("folder checkout site copy")), hold_reader_of(&fifo))
}

#[test]
fn a_blocked_log_stops_neither_serving_nor_the_exit() {
    let ((host, _), (_reader, log)) = (Host::with_feed(b"served"), full_pipe());
    let start = || Process(host.command(DAEMON).stderr(log.try_clone().unwrap()).spawn().unwrap());
    let mut daemon = start();
    wait_until_running(&host);
    for _ in 0..3 {
        assert_eq!(Host::new().ok(&format!("cat {}", host.text("link log"))), b"served");
    }
    assert_eq!(exit_code(&mut start()), Some(1), "a second daemon ends despite its error line");
    daemon.signal(Signal::TERM);
    assert_eq!(exit_code(&mut daemon), Some(0));

    let mut hosting =
        Process(host.command("cat missing").stderr(log.try_clone().unwrap()).spawn().unwrap());
    assert_eq!(exit_code(&mut hosting), Some(1));
    host.configure("nonsense = 1");
    assert_eq!(exit_code(&mut start()), Some(1));
}

#[test]
fn dropped_log_lines_are_counted_once_the_log_flows_again() {
    let (host, (reader, log)) = (Host::new(), full_pipe());
    let mut command = host.command(&format!("{DAEMON} --log-format json"));
    let _daemon = Process(command.stderr(log).spawn().unwrap());
    wait_until_running(&host);
    // Each refusal logs the unknown key.
    host.configure(&format!("{} = 1", "x".repeat(100_000)));
    (0..20).for_each(|_| _ = host.fails("config reload", 1, "unknown field"));

    let lines = BufReader::new(reader).lines().map(Result::unwrap);
    let mut refusals = 0;
    for event in lines.filter_map(|line| serde_json::from_str::<serde_json::Value>(&line).ok()) {
        refusals += u64::from(event["message"] == "config not reloaded");
        if event["message"] == "log lines dropped" {
            return assert_eq!(refusals + event["lines"].as_u64().unwrap(), 20);
        }
    }
    panic!("the log ended");
}

#[test]
fn sigterm_works_while_the_config_is_being_read() {
    let host = Host::new();
    let (fifo, line) = (host.path("fifo"), format!("--config fifo {DAEMON}"));
    make_fifo(&fifo);
    let mut starting = Running::start(host.command(&line));
    let writer = hold_reader_of(&fifo);
    starting.process.signal(Signal::TERM);
    starting.ends_with(0, "");
    drop(writer);

    let mut reloading = Running::start(host.command(&line));
    drop(hold_reader_of(&fifo));
    wait_until_running(&host);
    reloading.process.signal(Signal::HUP);
    let _writer = hold_reader_of(&fifo);
    reloading.process.signal(Signal::TERM);
    reloading.ends_with(0, "stopped");
}

#[test]
fn sigterm_works_while_a_frozen_command_has_the_home() {
    let (host, _) = Host::with_feed(b"line\n");
    let mut cat = Running::piped(host.command("cat log --follow"));
    let mut output = cat.stdout();
    read_bytes(&mut output, 5);
    cat.process.signal(Signal::STOP);
    let mut daemon = Running::start(host.command(&format!("{DAEMON} --log-format json")));
    daemon.wait_until_it_says("waiting for another process");
    daemon.process.signal(Signal::TERM);
    daemon.ends_with(0, &format!("\"home\":\"{}\"", host.home().display()));
}

#[test]
fn a_shutdown_that_hangs_is_given_up() {
    let host = Host::new();
    let (mut daemon, _checkout, _writer) = stuck_daemon(&host);
    daemon.process.signal(Signal::TERM);
    daemon.ends_with(1, "gave up on a clean shutdown after 15 seconds");
}

#[test]
fn a_second_signal_cuts_the_shutdown_short() {
    let host = Host::new();
    let (mut daemon, _checkout, _writer) = stuck_daemon(&host);
    daemon.process.signal(Signal::TERM);
    daemon.wait_until_it_says("stopping");
    daemon.process.signal(Signal::INT);
    daemon.ends_with(1, "on a second signal");
}

#[test]
fn idle_http_clients_make_way_for_health() {
    let mut host = Host::new();
    host.prelude = "ulimit -n 128";
    host.configure("[metrics]\nlisten = '127.0.0.1:0'");
    let daemon = host.daemon();
    let event = daemon.wait_for_event("serving metrics");
    let send = |text: &str| {
        let mut stream = TcpStream::connect(event["address"].as_str().unwrap()).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(text.as_bytes()).unwrap();
        stream
    };
    let idle: Vec<_> = (0..300).map(|index| send(["", "GET /hea"][index % 2])).collect();
    assert!(read_all(send("GET /health HTTP/1.0\r\n\r\n")).starts_with(b"HTTP/1.0 200"));
    assert_eq!(read_all(&idle[0]), b"");
    host.ok("create descriptors-are-left");
}

#[test]
fn an_abstract_notify_socket_is_told_also_when_it_was_full() {
    let (host, name) = (Host::new(), format!("feedmesh-test-{}", fastrand::u64(..)));
    let address = SocketAddr::from_abstract_name(&name).unwrap();
    let systemd = UnixDatagram::bind_addr(&address).unwrap();
    systemd.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let filler = UnixDatagram::unbound().unwrap();
    filler.set_nonblocking(true).unwrap();
    while filler.send_to_addr(b"", &address).is_ok() {}

    let mut command = host.command(DAEMON);
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let _daemon = Running::start(command);
    wait_until_running(&host);
    let mut message = [0; 8];
    while systemd.recv(&mut message).unwrap() == 0 {}
    assert_eq!(&message, b"READY=1\n");
}

#[test]
fn an_append_that_waits_behind_a_stalled_one_is_logged_and_dies_with_its_command() {
    let (host, _) = Host::with_feed(b"");
    fs::write(host.path("late"), "late").unwrap();
    let daemon = host.daemon();
    let stalled = unfinished_append(&host, "log");
    let waiting = Running::start(host.command("append log late"));
    daemon.wait_for_event("an append waits for another to end");
    let descriptors =
        || fs::read_dir(format!("/proc/{}/fd", daemon.process.0.id())).unwrap().count();
    let before = descriptors();
    drop(waiting);
    eventually("the daemon drops the request", || descriptors() + 2 <= before);
    drop(stalled);
    host.append("log", b"next");
    assert_eq!(host.text("cat log"), "next");
}

#[test]
fn a_daemon_that_waits_for_a_long_append_locks_no_command_out() {
    let (host, _) = Host::with_feed(b"");
    let (mut append, input) = unfinished_append(&host, "log");
    let daemon = Running::start(host.command(DAEMON));
    daemon.wait_until_it_says("waiting for another process");
    host.ok("create other");
    drop(input);
    append.ends_with(0, "");
    wait_until_running(&host);
    assert_eq!(host.json("info log")["byte_length"], 16 << 20);
}

#[test]
fn a_deleted_socket_is_made_anew() {
    let host = Host::new();
    let daemon = host.daemon();
    fs::remove_file(host.home().join("control.sock")).unwrap();
    assert_eq!(host.json("status")["running"], true);
    daemon.wait_for_event("the control socket was deleted");
}

#[test]
fn a_warning_that_nobody_reads_holds_up_no_line() {
    let ((host, _), (_reader, stderr)) = (Host::with_feed(b""), full_pipe());
    let daemon = host.daemon();
    daemon.process.signal(Signal::STOP);
    let mut command = host.command("append log --lines");
    let mut append = Process(command.stdin(Stdio::piped()).stderr(stderr).spawn().unwrap());
    append.0.stdin.take().unwrap().write_all(b"line\n").unwrap();
    // This one began later, so by its end the first has had to warn.
    host.fails("cat log --timeout 5s", 1, "does not answer");
    daemon.process.signal(Signal::CONT);
    assert_eq!(exit_code(&mut append), Some(0));
    assert_eq!(host.text("cat log"), "line");
}

#[test]
fn no_socket_is_made_in_a_home_that_has_taken_the_place_of_the_daemons() {
    let (host, _) = Host::with_feed(b"content");
    let (backup, daemon) = (host.duplicate(), host.daemon());
    fs::rename(host.home(), host.path("moved")).unwrap();
    fs::rename(backup.home(), host.home()).unwrap();
    let error = daemon.wait_for_event("cannot create the control socket")["error"].to_string();
    assert!(error.contains("moved or replaced"), "{error}");
    assert_eq!(host.json("status")["running"], false);
}
