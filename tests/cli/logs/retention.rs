//! `retain`, and what readers and subscribers make of a feed whose start is gone.

use std::fs;
use std::os::unix::fs::MetadataExt;

use serde_json::json;

use super::numbered;
use crate::harness::*;

const MIB: u64 = 1 << 20;

fn disk_size(host: &Host, key: &str) -> u64 {
    let files = fs::read_dir(host.feed_file(key, "")).unwrap();
    files.filter_map(|file| file.ok()?.metadata().ok()).map(|file| file.blocks() * 512).sum()
}

fn number(host: &Host, field: &str) -> u64 {
    host.json("info log")[field].as_u64().unwrap()
}

fn append_lines(host: &Host, lines: std::ops::Range<u64>) {
    host.feed("append log --lines", numbered(lines).as_bytes());
}

#[test]
fn a_writer_and_a_mirror_stay_within_their_size_and_a_late_copy_gets_the_rest() {
    let ((writer, key), mirror, late) = (Host::with_feed(b""), Host::new(), Host::new());
    let (source, _daemon) = (writer.daemon(), mirror.daemon());
    assert_eq!(writer.text("retain log --size 2MiB"), "keeps the last 2.0 MiB");
    mirror.ok(&format!("subscribe {} --name log", source.link(&key)));
    mirror.ok("retain log --size 1MiB");
    for round in 0..12 {
        append_lines(&writer, round * 5000..round * 5000 + 5000);
        writer.ok("wait log --replicas 1");
        assert!(
            disk_size(&writer, &key) < 2 * MIB * 11 / 10
                && disk_size(&mirror, &key) < MIB * 11 / 10
        );
    }
    assert!(number(&writer, "held_blocks") > 8000 && number(&mirror, "held_blocks") > 3000);
    assert_eq!(writer.json("peers")[0]["shared"][0]["lag"], 0);
    assert!(
        mirror.json("status")["jobs"]
            .as_array()
            .unwrap()
            .iter()
            .all(|job| job["state"] == "working")
    );

    // The mirror reads what only the writer still has, and does not store it again.
    let (start, held) = (number(&writer, "start"), number(&mirror, "held_blocks"));
    assert!(mirror.ok("cat log") == numbered(start..60_000).as_bytes());
    assert_eq!(number(&mirror, "held_blocks"), held);

    let warnings = late.warnings(&format!("subscribe {} --name log --wait", source.link(&key)));
    assert!(warnings.contains(&format!("blocks 0..{start} are gone")), "{warnings}");
    source.stop();
    assert_eq!(late.json("verify log")["verified_blocks"], 60_000 - start);
    late.ok(&format!("prove log --blocks {start}.. -o proof"));
    assert!(
        late.ok(&format!("check-proof proof --key {key}")) == numbered(start..60_000).as_bytes()
    );
}

#[test]
fn blocks_expire_by_age_on_every_host_without_another_append() {
    let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
    let source = writer.daemon();
    let table = format!("[[subscription]]\nfeed = '{}'\nname = 'log'", source.link(&key));
    mirror.configure(&format!("{table}\nretain = {{ age = '2s' }}"));
    let daemon = mirror.daemon();
    (0..3).for_each(|round| append_lines(&writer, round * 10..round * 10 + 10));
    mirror.wait_for("log", "start", 30);
    assert_eq!(daemon.wait_for_event("blocks expired")["feed"], "log");
    mirror.fails("retain log --all", 1, "change it there");
    assert_eq!(number(&writer, "held_blocks"), 30);

    writer.ok("retain log --age 1h");
    assert_eq!(number(&writer, "held_blocks"), 30);
    writer.ok("retain log --age 1s");
    assert_eq!((number(&writer, "held_blocks"), writer.ok("cat log")), (0, vec![]));
    writer.ok("retain log --all");
    append_lines(&writer, 30..31);
    assert!(writer.ok("cat log") == numbered(30..31).as_bytes());
}

#[test]
fn with_replicas_nothing_expires_before_a_subscriber_has_it() {
    let ((writer, key), reader, collector) = (Host::with_feed(b""), Host::new(), Host::new());
    let source = writer.daemon();
    writer.ok("retain log --replicas 1");
    writer.ok("retain log --size 256KiB");
    assert_eq!(
        writer.json("info log")["retain"],
        json!({"age": null, "size": 262_144, "replicas": 1})
    );
    append_lines(&writer, 0..10_000);

    // Neither a reader nor a sparse copy is a replica.
    let _sparse = reader.daemon();
    reader.ok(&format!("subscribe {} --name log --sparse", source.link(&key)));
    assert!(reader.ok(&format!("cat {}", source.link(&key))) == numbered(0..10_000).as_bytes());
    let error = source.wait_for_event("job waiting")["error"].to_string();
    assert!(error.contains("too few replicas (1 needed)"), "{error}");
    assert_eq!(number(&writer, "held_blocks"), 10_000);

    collector.ok(&format!("subscribe {} --name log", source.link(&key)));
    let _daemon = collector.daemon();
    eventually("the writer is within its size", || disk_size(&writer, &key) < 288 << 10);
    assert_eq!(number(&collector, "held_blocks"), 10_000);
}

#[test]
fn a_mirror_that_was_away_for_too_long_says_so_and_goes_on() {
    let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
    append_lines(&writer, 0..10);
    let source = writer.daemon();
    mirror.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
    append_lines(&writer, 10..30);
    writer.ok("clear log --blocks ..20 --force");

    let daemon = mirror.daemon();
    let event = daemon.wait_for_event("blocks gone");
    assert_eq!((&event["first"], &event["blocks"]), (&json!(10), &json!(10)));
    writer.ok("wait log --replicas 1");
    assert_eq!(mirror.json("status")["jobs"][0]["state"], "working");
    let rest = numbered(0..10) + &numbered(20..30);
    assert!(mirror.fails("cat log -n 30", 0, "blocks 10..20 are gone").stdout == rest.as_bytes());
    mirror.fails("cat log", 1, "the feed goes on at block 20");
    daemon.stop();
    assert_eq!(mirror.json("info log")["gone"], json!(["10..20"]));

    let (restored, backup) = (Host::new(), tempfile::tempdir().unwrap());
    mirror.ok(&format!("export log {}", backup.path().display()));
    restored.ok(&format!("import {} --name log", backup.path().display()));
    assert!(restored.fails("cat log -n 30", 0, "blocks 10..20 are gone").stdout == rest.as_bytes());
}

#[test]
fn what_is_gone_is_said_at_once() {
    let (writer, key) = Host::with_feed(b"");
    append_lines(&writer, 0..100);
    writer.ok("clear log --blocks ..37 --force");
    writer.ok("clear log --blocks 60..70 --force");
    let source = writer.daemon();
    // A timeout would name the peer, and not the blocks.
    for (flags, cause) in [
        ("--blocks 5..40", "blocks 5..37 are gone"),
        ("--blocks 65..66", "blocks 65..70 are gone"),
        ("--bytes 2900..3000", "byte 2900 is among them"),
        ("--blocks 5..6 --no-keep", "blocks 5..37 are gone"),
    ] {
        Host::new().fails(&format!("cat {} {flags}", source.link(&key)), 1, cause);
    }
    assert_eq!(Host::new().text(&format!("cat {} --bytes 2960..2962", source.link(&key))), "37");
    assert_eq!(Host::new().follow(&format!("cat {} -f", source.link(&key))).line().trim(), "37");
    Host::new().fails(&format!("subscribe {} --wait", source.link(&key)), 1, "60..70 are gone");
}

#[test]
fn a_rule_that_cannot_be_meant_changes_nothing() {
    let (host, _) = Host::with_feed(b"content");
    host.fails("retain log --versions 3", 1, "a log has no versions");
    host.fails("retain log --versions 0", 2, "at least 1");
    host.fails("retain log --size 100", 2, "at least 64KiB");
    host.fails("retain log --age 0s", 2, "at least 1s");
    host.fails("retain log --age 7", 2, "with its unit");
    assert_eq!(host.text("retain log"), "keeps everything");
    host.configure("[[ship]]\nname = 'a'\nfile = '/a'\nretain = { age = 7 }");
    host.fails("config check", 1, "line 4: expected a duration");
}

#[test]
fn the_writer_is_no_replica_of_a_relay() {
    let ((writer, key), relay) = (Host::with_feed(b""), Host::new());
    append_lines(&writer, 0..10_000);
    let (source, daemon) = (writer.daemon(), relay.daemon());
    relay.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
    relay.ok("retain log --size 256KiB --replicas 1");
    daemon.wait_for_event("job waiting");
    assert_eq!(number(&relay, "held_blocks"), 10_000);
}

#[test]
fn a_copy_that_is_far_behind_skips_only_what_it_could_not_keep() {
    let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
    // The blocks under one root are large at first, and small at the end.
    writer.feed("append log --chunk-size 16KiB", &random_bytes(1, 2048 << 14));
    append_lines(&writer, 0..14_336);
    let source = writer.daemon();
    mirror.configure(&format!(
        "[[subscription]]\nfeed = '{}'\nname = 'log'\nretain = {{ size = '3MiB' }}",
        source.link(&key)
    ));
    let _daemon = mirror.daemon();
    writer.ok("wait log --replicas 1");
    assert!(number(&mirror, "held_blocks") >= 14_336);
}

#[test]
fn a_rule_of_the_config_ends_an_older_one_for_good() {
    let (host, _) = Host::with_feed(b"content");
    host.ok("retain log --age 1h");
    host.configure("[[ship]]\nname = 'log'\nfile = '/nowhere/app.log'\nretain = { age = '30d' }");
    let _daemon = host.daemon();
    assert_eq!(host.text("retain log"), "keeps the last 30days");
    host.configure("");
    host.ok("config reload");
    assert_eq!(host.text("retain log"), "keeps everything");
}
