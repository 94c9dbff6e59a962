//! Each command on one host, and the errors that users meet.

use std::fs;
use std::io::{Read, Write};
use std::net::UdpSocket;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::process::Stdio;

use crate::harness::*;

#[test]
fn commands_do_the_same_with_and_without_a_daemon() {
    for with_daemon in [false, true] {
        let host = Host::new();
        let _daemon = with_daemon.then(|| host.daemon());
        let key = host.text("create log --hash blake2b");
        fs::write(host.path("input"), "0123456789").unwrap();
        assert_eq!(host.json("append log input --chunk-size 4")["blocks"], 3);
        host.feed("append log --lines", b"a\n\r\nno end");

        assert_eq!(
            host.ok(&format!("cat dat://{}", key.to_uppercase())),
            b"0123456789a\n\r\nno end"
        );
        assert_eq!(host.ok("cat log --blocks 2..5"), b"89a\n\r\n");
        assert_eq!(host.ok("cat log --bytes 3..9"), b"345678");
        assert_eq!(host.ok("cat log --bytes 20.."), b"");
        let info = host.json("info log");
        let expected = serde_json::json!({
            "key": key, "kind": "log", "hash": "blake2b", "length": 6, "byte_length": 20, "held_blocks": 6,
            "writable": true, "forked": false, "path": host.home().join("feeds").join(&key),
        });
        expected
            .as_object()
            .unwrap()
            .iter()
            .for_each(|(field, value)| assert_eq!(info[field], *value, "{field}"));
        assert_eq!(host.json("list"), serde_json::json!([info]));
        assert_eq!(host.json("status")["running"], with_daemon);
        assert_eq!(
            host.text("link log --peer example.org --pin"),
            format!("feedmesh://{key}?peer={}@example.org:7733", host.text("id"))
        );

        let private =
            [host.feed_file(&key, "secret_key"), host.home().join("identity")].into_iter();
        for path in private.chain(with_daemon.then(|| host.home().join("control.sock"))) {
            assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o777, 0o600);
        }
        host.fails("remove log", 1, "--force");
        host.ok("remove log --force");
        assert_eq!(
            (host.text("list"), snapshot(&host.home().join("feeds"))),
            (String::new(), vec![])
        );
    }
}

#[test]
fn mistakes_give_a_clear_error_and_change_nothing() {
    let (writer, key) = Host::with_feed(b"content");
    let (daemon, host) = (writer.daemon(), Host::new());
    host.ok(&format!("subscribe {} --name theirs --wait", daemon.link(&key)));
    host.ok("create mine");
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let (silent, unknown) = (silent.local_addr().unwrap(), Host::new().text("create unknown"));
    let before = snapshot(&host.home());

    for (line, code, cause) in [
        (format!("cat {unknown} --peer {silent} --timeout 300ms"), 1, "does not answer"),
        (format!("subscribe {unknown} --peer {silent} --timeout 0.3 --wait"), 1, "does not answer"),
        (format!("cat {}", daemon.link(&unknown)), 1, "does not have this feed"),
        (format!("cat {} --follow", daemon.link(&unknown)), 1, "does not have this feed"),
        (format!("subscribe {} --wait", daemon.link(&unknown)), 1, "check the key"),
        (
            format!("info {unknown} --peer {unknown}@{} --timeout 1s", daemon.address),
            1,
            "not the expected one",
        ),
        (format!("daemon --listen {silent}"), 1, "in use"),
        (format!("cat {}", &key[1..]), 2, "63 hex digits"),
        (format!("cat {unknown}"), 1, "no feed with the key"),
        (format!("subscribe {unknown} --name mine"), 1, "exists already"),
        ("cat nope".into(), 1, "no feed named \"nope\""),
        ("cat theirs --blocks 0..2".into(), 1, "past the end of the feed, which has 1 blocks"),
        ("cat theirs --bytes 8..".into(), 1, "past the end of the feed, which has 7 bytes"),
        ("cat theirs --bytes 5..4".into(), 2, "ends before it starts"),
        ("prove theirs --blocks 3..4 -o proof".into(), 1, "past the end"),
        ("clear theirs --blocks ..2".into(), 1, "past the end"),
        ("append theirs".into(), 1, "only the feed's writer can append"),
        ("append mine missing-file".into(), 1, "cannot open missing-file"),
        ("append mine .".into(), 1, "directory"),
        ("append mine --chunk-size 17MiB".into(), 2, "16 MiB"),
        ("create mine".into(), 1, "exists already"),
        ("create a\u{1b}b".into(), 2, "\"a\\u{1b}b\": a name cannot hold control characters"),
    ] {
        assert_eq!(host.fails(&line, code, cause).stdout, b"", "{line}");
        assert!(snapshot(&host.home()) == before, "{line} changed the home");
    }
    assert!(snapshot(&host.home()) == before && !host.path("proof").exists());
    writer.fails("daemon --listen 127.0.0.1:0", 1, "a daemon is running on this home already");
}

#[test]
fn a_proof_is_checked_offline_and_a_changed_one_yields_nothing() {
    let content = random_bytes(1, 5 << 20);
    let (host, key) = Host::with_feed(&content);
    host.ok("prove log --blocks 3..1200 -o proof");
    let check = format!("check-proof proof --key {key}");
    let output = host.run(&check, &[]);
    assert!(output.stdout == content[3 * 4096..1200 * 4096]);
    assert!(
        String::from_utf8_lossy(&output.stderr)
            .contains("verified blocks 3..1200 (bytes 12288..4915200)")
    );
    assert!(
        host.feed(&format!("check-proof - --key {key}"), &host.ok("prove log --blocks 1..2 -o -"))
            == content[4096..8192]
    );

    host.fails(
        &format!("check-proof proof --key {}", host.text("create other")),
        3,
        "not valid for this key",
    );
    flip_byte(&host.path("proof"), 4 << 20);
    assert_eq!(host.fails(&check, 3, "do not match the signature").stdout, b"");
}

#[test]
fn a_closed_pipe_ends_a_command_quietly() {
    let (host, _) = Host::with_feed(&vec![0; 4 << 20]);
    let mut cat =
        host.command("cat log").stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    cat.stdout.take().unwrap().read_exact(&mut [0]).unwrap();
    let output = cat.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(0), vec![]));
}

#[test]
fn commands_can_be_piped_into_each_other_without_a_daemon() {
    let content = random_bytes(2, 6 << 20);
    let (host, _) = Host::with_feed(&content);
    host.ok("create copy");
    let mut cat = Process(host.command("cat log").stdout(Stdio::piped()).spawn().unwrap());
    assert!(
        host.command("append copy").stdin(cat.0.stdout.take().unwrap()).status().unwrap().success()
    );
    assert!(cat.0.wait().unwrap().success() && host.ok("cat copy") == content);
}

#[test]
fn an_interrupted_append_leaves_nothing() {
    let (host, key) = Host::with_feed(b"kept");
    let _daemon = host.daemon();
    let (append, mut input) = host.spawn("append log");
    input.write_all(&vec![1; 8 << 20]).unwrap();
    let data_length = || fs::metadata(host.feed_file(&key, "data")).unwrap().len();
    eventually("a part is written", || data_length() > 1 << 20);
    drop(append);
    eventually("the part is dropped", || data_length() == 4);
    host.append("log", b" too");
    assert_eq!(host.ok("cat log"), b"kept too");
}

#[test]
fn clear_frees_disk_blocks_and_stops_wanting_them() {
    let content = random_bytes(3, 4 << 20);
    let (writer, key) = Host::with_feed(&content);
    let (source, host) = (writer.daemon(), Host::new());
    let daemon = host.daemon();
    host.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
    writer.fails("clear log --blocks ..10", 1, "--force");
    host.ok("clear log --blocks 100..1000");
    assert!(fs::metadata(host.feed_file(&key, "data")).unwrap().blocks() * 512 <= (124 + 8) * 4096);

    daemon.stop();
    let _daemon = host.daemon();
    writer.append("log", b"more");
    host.wait_for("log", "held_blocks", 125);
    assert!(host.ok("cat log --blocks 99..102") == content[99 * 4096..102 * 4096]);
    assert_eq!(host.json("info log")["held_blocks"], 127);
}

#[test]
fn a_home_may_be_deeper_than_a_socket_address() {
    let mut host = Host::new();
    host.prelude = "export FEEDMESH_HOME=$FEEDMESH_HOME/$(printf 'deep%.0s' {1..40})";
    host.daemon().stop();
}
