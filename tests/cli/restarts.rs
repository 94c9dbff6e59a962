//! Commands that are running when their daemon is stopped or killed.

use std::fs;
use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rustix::process::Signal;

use crate::harness::*;
use crate::running::*;

#[test]
fn lines_are_stored_once_through_stops_and_kills_in_the_middle_of_batches() {
    let host = Host::new();
    host.ok("create log");
    let mut daemon = host.daemon();
    let is_over = AtomicBool::new(false);
    let ship = |name: &str| {
        let mut append = Running::piped(host.command("append log --lines"));
        let (mut input, mut sent) = (BufWriter::new(append.stdin()), String::new());
        for number in (0..).take_while(|_| !is_over.load(SeqCst)) {
            let line = format!("{name} {number} {}\n", "x".repeat(2000));
            input.write_all(line.as_bytes()).unwrap_or_else(|_| panic!("{}", append.stderr()));
            sent += &line;
            // The pause keeps the volume down. Nothing is awaited by it.
            std::thread::sleep(std::time::Duration::from_micros(300));
        }
        drop(input);
        append.ends_with(0, "");
        sent
    };
    let (sent, _daemon) = std::thread::scope(|scope| {
        let shippers = ["a", "b"].map(|name| (name, scope.spawn(|| ship(name))));
        for round in 0..16 {
            let length = || host.json("info log")["length"].as_u64().unwrap();
            let before = length();
            eventually("lines flow", || length() > before);
            daemon = host.daemon_at(&if round % 4 == 0 { daemon.stop() } else { daemon.kill() });
        }
        is_over.store(true, SeqCst);
        (shippers.map(|(name, shipper)| (name, shipper.join().unwrap())), daemon)
    });
    let stored = String::from_utf8(host.ok("cat log")).unwrap();
    for (name, sent) in sent {
        let lines = stored.split_inclusive('\n').filter(|line| line.starts_with(name));
        assert!(lines.collect::<String>() == sent, "the lines of {name} differ");
    }
}

#[test]
fn folder_cat_goes_on_at_its_byte_in_the_version_that_it_began() {
    let (host, content) = (Host::new(), random_bytes(1, 12 << 20));
    host.ok("create site --kind folder");
    fs::create_dir(host.path("site")).unwrap();
    let commit = |content: &[u8]| {
        fs::write(host.path("site/file"), content).unwrap();
        host.ok("folder commit site site");
    };
    commit(&content);
    let daemon = host.daemon();
    let mut cat = Running::piped(host.command("folder cat site file --bytes 5.."));
    let mut output = cat.stdout();
    let start = read_bytes(&mut output, 1000);
    commit(b"newer");
    let _daemon = host.daemon_at(&daemon.kill());
    assert!([start, read_all(output)].concat() == content[5..]);
    cat.ends_with(0, "");
}

#[test]
fn a_read_without_output_so_far_is_sent_again() {
    let (writer, host) = (Host::new(), Host::new());
    let key = writer.text("create map --kind kv");
    writer.ok("kv put map key value");
    let address = writer.daemon().stop();
    let daemon = host.daemon();
    let mut get =
        Running::piped(host.command(&format!("kv get {key} key --peer {address} --timeout 80s")));
    eventually("the request is at work", || host.json("peers") != serde_json::json!([]));
    let _daemons = (host.daemon_at(&daemon.kill()), writer.daemon_at(&address));
    assert_eq!(read_all(get.stdout()), b"value");
    get.ends_with(0, "");
}

#[test]
fn the_first_commit_of_a_folder_outlasts_a_kill() {
    let host = Host::new();
    let key = host.text("create site --kind folder");
    fs::create_dir(host.path("site")).unwrap();
    fs::write(host.path("site/file"), random_bytes(2, 48 << 20)).unwrap();
    let daemon = host.daemon();
    let mut commit = Running::piped(host.command("folder commit site site"));
    eventually("a part is written", || {
        fs::metadata(host.feed_file(&key, "data")).unwrap().len() > 1000
    });
    let _daemon = host.daemon_at(&daemon.kill());
    commit.ends_with(0, "");
    assert_eq!(host.text("folder ls site"), "file");
}

#[test]
fn running_commands_stay_with_their_feed_when_its_name_goes_to_another() {
    let host = Host::new();
    host.ok("create log");
    let daemon = host.daemon();
    let (mut append, follower) =
        (Running::piped(host.command("append log --lines")), host.follow("cat log --follow"));
    let mut input = append.stdin();
    input.write_all(b"before\n").unwrap();
    assert_eq!(follower.line(), "before");

    host.ok("rename log old");
    host.ok("create log");
    host.feed("append log --lines", b"other\nfeed\n");
    daemon.kill();
    let _daemon = host.daemon();
    input.write_all(b"after\n").unwrap();
    assert_eq!(follower.line(), "after");
    assert_eq!(host.text("cat log"), "other\nfeed");
}

#[test]
fn wait_outlasts_a_daemon_that_is_away_for_a_while() {
    let ((host, key), mirror) = (Host::with_feed(b"content"), Host::new());
    let daemon = host.daemon();
    daemon.process.signal(Signal::STOP);
    let mut wait = Running::piped(host.command(&format!("wait {key} --replicas 1")));
    wait.wait_until_it_says("does not answer");
    // The daemon greets its clients in order, so by the answer to `status` it has taken the wait.
    daemon.process.signal(Signal::CONT);
    host.ok("status");
    daemon.stop();
    wait.wait_until_it_says("no daemon is running");

    let daemon = host.daemon();
    let _follower = mirror.daemon();
    mirror.ok(&format!("subscribe {}", daemon.link(&key)));
    wait.ends_with(0, "");
}

#[test]
fn a_follower_with_a_timeout_outlasts_a_slow_stop() {
    let (host, _) = Host::with_feed(b"first\n");
    host.ok("create other");
    let daemon = host.daemon();
    let follower = host.follow("cat log --follow --timeout 1s");
    assert_eq!(follower.line(), "first");
    // The daemon gives this append five seconds to end.
    let _append = unfinished_append(&host, "other");
    daemon.stop();
    host.append("log", b"second\n");
    assert_eq!(follower.line(), "second");
}
