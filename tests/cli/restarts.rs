//! Commands that are running when their daemon is stopped or killed.

use std::fs;
use std::io::{BufWriter, Write};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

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
