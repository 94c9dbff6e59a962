//! `cat` by count, by time and by cursor.

use std::io::Read;
use std::time::SystemTime;

use serde_json::json;

use super::numbered;
use crate::harness::*;
use crate::running::*;

/// Waits for the next second, and returns a time in it.
fn next_second() -> String {
    let now = || humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
    let before = now();
    eventually("a second has passed", || now() != before);
    now()
}

#[test]
fn count_and_time_choose_the_same_blocks_on_the_writer_a_mirror_and_an_empty_home() {
    let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
    let source = writer.daemon();
    let times = [0, 3, 6].map(|first| {
        let (start, lines) = (next_second(), format!("{first}\n{}\n{}\n", first + 1, first + 2));
        writer.feed("append log --lines", lines.as_bytes());
        (start, next_second())
    });
    let ((_, first_end), (second, second_end)) = (&times[0], &times[1]);
    mirror.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
    mirror.ok("unsubscribe log");
    for (flags, expected) in [
        ("-n 2".to_owned(), "78"),
        ("-n 99".to_owned(), "012345678"),
        ("-n 0".to_owned(), ""),
        ("--blocks ..5 -n 2".to_owned(), "34"),
        ("--since 1h".to_owned(), "012345678"),
        ("--until 1h".to_owned(), ""),
        ("--since 2999-01-01".to_owned(), ""),
        (format!("--since {second}"), "345678"),
        (format!("--until {first_end}"), "012"),
        (format!("--since {second} --until {second_end} -n 2"), "45"),
    ] {
        let empty = Host::new();
        for (host, feed) in [(&writer, "log"), (&mirror, "log"), (&empty, &source.link(&key))] {
            assert_eq!(
                host.text(&format!("cat {feed} {flags}")).replace('\n', ""),
                expected,
                "{flags}"
            );
        }
        assert_eq!(empty.json(&format!("info {key}"))["held_blocks"], expected.len());
    }
    writer.fails("cat log --since 1h --until 2h", 2, "ends before it starts");
}

#[test]
fn blocks_without_time_marks_are_said_to_have_none() {
    let (host, key) = Host::with_feed(b"old\n");
    std::fs::remove_file(host.feed_file(&key, "marks")).unwrap();
    host.fails("cat log --since 1h", 1, "no time marks");
    assert!(host.warnings("retain log --age 1h").contains("no time marks"));
    host.append("log", b"new\n");
    assert_eq!(
        host.fails("cat log --since 1h", 0, "blocks 0..1 have no time marks").stdout,
        b"new\n"
    );
}

#[test]
fn a_follower_of_new_blocks_misses_none_across_a_restart() {
    let (host, _) = Host::with_feed(b"old\n");
    let daemon = host.daemon();
    let follower = host.follow("cat log -n 0 --follow --cursor begun");
    host.wait_for("log", "cursors", json!({"begun": 1}));
    daemon.kill();
    host.append("log", b"new\n");
    assert_eq!(follower.line(), "new");
    host.wait_for("log", "cursors", json!({"begun": 2}));
}

#[test]
fn a_cursor_goes_on_where_it_stopped_and_never_passes_what_was_written_out() {
    let (host, _) = Host::with_feed(b"");
    host.feed("append log --lines", b"1\n2\n3\n");
    assert_eq!(host.text("cat log --cursor a -n 2"), "2\n3");
    host.feed("append log --lines", b"4\n5\n6\n");
    assert_eq!(host.text("cat log --cursor a -n 2"), "4\n5\n6");
    assert_eq!(host.text("cat log --cursor a"), "");
    host.ok("cursor log a --to 5");
    assert_eq!(host.text("cat log --cursor a"), "6");

    host.feed("append log --lines", numbered(0..100_000).as_bytes());
    let _daemon = host.daemon();
    let mut stalled = Running::piped(host.command("cat log --cursor a"));
    let mut output = stalled.stdout();
    let mut written = read_bytes(&mut output, 3 << 20);
    drop(stalled);
    output.read_to_end(&mut written).unwrap();
    let repeated = written.len() + host.ok("cat log --cursor a").len();
    assert!(repeated >= 8_000_000, "only {repeated} bytes");

    host.ok("cursor log a --remove");
    host.fails("cursor log a --remove", 1, "no cursor named");
}

#[test]
fn json_lines_keep_every_byte() {
    let (host, _) = Host::with_feed(b"");
    host.feed("append log --lines", b"say \"\x1b\"\n\xff\n");
    let expected = [r#"{"index":0,"data":"say \"\u001b\"\n"}"#, r#"{"index":1,"data_hex":"ff0a"}"#];
    assert_eq!(host.text("cat log --format jsonl"), expected.join("\n"));
}

#[test]
fn no_keep_leaves_nothing_in_the_home() {
    let content = random_bytes(1, 9 << 20);
    let ((writer, key), host) = (Host::with_feed(&content), Host::new());
    let source = writer.daemon();
    let cat = |flags: &str| host.ok(&format!("cat {} --no-keep{flags}", source.link(&key)));
    assert!(cat("") == content);
    assert!(cat(" --bytes 5000..3000000") == content[5000..3_000_000]);
    assert_eq!(host.json("list"), json!([]));

    host.ok(&format!("cat {} --blocks 100..200", source.link(&key)));
    assert!(cat("") == content);
    assert_eq!(host.json(&format!("info {key}"))["held"], json!(["100..200"]));
}
