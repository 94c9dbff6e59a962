//! The current binary on a home and on proof files that the released one wrote.
//!
//! A failure here means that an upgrade would break what users have. Fix the code, and leave the
//! fixture as it is. `write-fixture` shows how each part was made.

mod fixture;
#[allow(dead_code, reason = "these tests use only a part of it")]
#[path = "../cli/harness.rs"]
mod harness;

use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use fixture::Fixture;
use harness::Host;
use serde_json::{Value, json};

/// The size of each line of [`lines`].
const LINE_BYTES: usize = 9;

#[test]
fn the_home_keeps_its_identity_and_every_feed_verifies() {
    let fixture = Fixture::unpack();
    let host = &fixture.host;
    assert_eq!(host.text("id"), fixture.key("home"));

    let feeds = [
        ("log", json!({"name": "log", "hash": "sha256", "length": 13, "writable": true}), 13),
        ("blake", json!({"name": "blake", "hash": "blake2b", "length": 5, "writable": true}), 5),
        ("killed", json!({"name": "killed", "kind": "log", "length": 7, "writable": true}), 7),
        ("map", json!({"name": "map", "kind": "kv", "length": 11, "writable": true}), 11),
        ("folder", json!({"name": "folder", "kind": "folder", "length": 21, "writable": true}), 21),
        ("sparse", json!({"name": null, "length": 40, "writable": false}), 5),
        ("followed", json!({"name": "followed", "length": 40, "writable": false}), 28),
        ("forked", json!({"name": null, "length": 2, "forked": true}), 2),
    ];
    assert_eq!(host.json("list").as_array().unwrap().len(), feeds.len());
    for (name, fields, held) in feeds {
        let key = fixture.key(name);
        let info = host.json(&format!("info {key}"));
        assert_fields(&info, &fields);
        assert_fields(&info, &json!({"held_blocks": held}));
        assert_verifies(host, &key, held);
    }
}

#[test]
fn logs_are_read_and_appended_to() {
    let fixture = Fixture::unpack();
    let host = &fixture.host;
    assert_eq!(host.ok("cat log --blocks 3..6"), lines(3..6));
    assert_eq!(host.ok("cat log --bytes 4500..4590"), lines(500..510));

    // The last four lines of "killed" were appended after its last checkpoint.
    for (feed, line_count, blocks) in [("log", 1000, 13), ("blake", 5, 5), ("killed", 7, 7)] {
        assert_eq!(host.ok(&format!("cat {feed}")), lines(0..line_count), "{feed}");
        host.append(feed, &lines(line_count..line_count + 1));
        assert_eq!(host.ok(&format!("cat {feed}")), lines(0..line_count + 1), "{feed}");
        assert_verifies(host, feed, blocks + 1);
    }
}

#[test]
fn copies_are_read_without_their_writer() {
    let fixture = Fixture::unpack();
    let (host, sparse) = (&fixture.host, fixture.key("sparse"));
    assert_eq!(host.ok(&format!("cat {sparse} --blocks 5..9")), lines(5..9));
    let bytes = 30 * LINE_BYTES..31 * LINE_BYTES;
    assert_eq!(host.ok(&format!("cat {sparse} --bytes {bytes:?}")), lines(30..31));
    assert_eq!(host.ok("cat followed --blocks 2..10"), lines(2..10));
    assert_eq!(host.ok("cat followed --blocks 20..40"), lines(20..40));
    assert_eq!(host.ok(&format!("cat {} --blocks ..2", fixture.key("forked"))), b"shared\nfirst\n");
}

#[test]
fn a_sparse_copy_is_filled_under_a_newer_head() {
    let fixture = Fixture::unpack();
    let (origin, key) = (fixture.take_origin(), fixture.key("sparse"));
    origin.feed("append sparse --lines", &lines(40..45));
    let daemon = origin.daemon();
    assert_eq!(fixture.host.ok(&format!("cat {}", daemon.link(&key))), lines(0..45));
    assert_verifies(&fixture.host, &key, 45);
}

#[test]
fn a_subscription_keeps_its_settings() {
    let fixture = Fixture::unpack();
    let origin = fixture.key("origin");
    let settings = json!({
        "subscribed": true, "wanted_blocks": "2..", "max_size": 1 << 20, "allow": [origin],
        "peers": [format!("{origin}@{}", fixture.peer_address())],
    });
    assert_fields(&fixture.host.json("info followed"), &settings);
}

#[test]
fn a_subscription_is_followed_and_its_cleared_blocks_stay_away() {
    let fixture = Fixture::unpack();
    let (host, origin) = (&fixture.host, fixture.take_origin());
    origin.feed("append followed --lines", &lines(40..43));
    let origin_daemon = origin.daemon();
    fixture.move_peer(&fixture.peer_address(), &origin_daemon.address);

    // Of 43 blocks, the first 2 are not wanted and 10 were cleared.
    let daemon = host.daemon();
    host.wait_for("followed", "held_blocks", 31);
    origin.feed("append followed --lines", &lines(43..44));
    host.wait_for("followed", "held_blocks", 32);
    assert_eq!(host.ok("cat followed --blocks 20..44"), lines(20..44));
    daemon.stop();
    assert_verifies(host, "followed", 32);
}

#[test]
fn every_version_of_a_map_is_read_and_another_is_committed() {
    let fixture = Fixture::unpack();
    let host = &fixture.host;
    assert_fields(&host.json("kv log map"), &fixture.commits("map"));
    assert_eq!(host.text("kv diff map 1 4"), "put long\nput ssh\ndel telnet");
    host.ok("kv put map http 8080");

    let long = String::from_utf8(lines(0..1000)).unwrap();
    let versions: [&[(&str, &str)]; 5] = [
        &[("http", "80"), ("https", "443"), ("telnet", "23")],
        &[("http", "80"), ("https", "443"), ("ssh", "22"), ("telnet", "23")],
        &[("http", "80"), ("https", "443"), ("ssh", "22")],
        &[("http", "80"), ("https", "443"), ("long", &long), ("ssh", "22")],
        &[("http", "8080"), ("https", "443"), ("long", &long), ("ssh", "22")],
    ];
    for (version, entries) in (1..).zip(versions) {
        let keys: Vec<_> = entries.iter().map(|&(key, _)| key).collect();
        assert_eq!(host.text(&format!("kv list map --at {version}")), keys.join("\n"));
        for (key, value) in entries {
            assert_eq!(host.ok(&format!("kv get map {key} --at {version}")), value.as_bytes());
        }
    }
    assert_eq!(host.json("verify map")["intact"], true);
}

#[test]
fn every_version_of_a_folder_is_read() {
    let fixture = Fixture::unpack();
    let host = &fixture.host;
    assert_fields(&host.json("folder log folder"), &fixture.commits("folder"));
    assert_eq!(host.text("folder diff folder 2 3"), "put docs/new\ndel docs/old\nput readme");
    for version in 1..=3 {
        host.ok(&format!("folder checkout folder copy-{version} --at {version}"));
        assert_is_version(&host.path(&format!("copy-{version}")), version);
    }
}

#[test]
fn a_checkout_replaces_what_the_released_one_wrote_and_is_committed_again() {
    let fixture = Fixture::unpack();
    let (host, directory) = (&fixture.host, fixture.host.path("checkout"));
    assert_is_version(&directory, 2);

    // Without the record, "readme" would be a conflict and "docs/old" would stay.
    assert_fields(
        &host.json("folder checkout folder checkout"),
        &json!({"version": 3, "written": 2, "removed": 1, "conflicts": []}),
    );
    assert_is_version(&directory, 3);

    // Only the new file is stored, so the released entries are recognised as unchanged.
    fs::write(directory.join("added"), "added").unwrap();
    assert_fields(
        &host.json("folder commit folder checkout"),
        &json!({"version": 4, "changes": 1, "bytes": 5}),
    );
    assert_eq!(host.ok("folder cat folder added"), b"added");
    assert_eq!(host.ok("folder cat folder docs/long"), lines(0..1000));
    assert_eq!(host.json("verify folder")["intact"], true);
}

#[test]
fn proofs_of_blocks_and_of_a_fork_are_accepted() {
    let fixture = Fixture::unpack();
    let blocks = json!({
        "proves": "blocks", "length": 13,
        "blocks": {"start": 3, "end": 6}, "bytes": {"start": 27, "end": 54},
    });
    assert_proves(&fixture, "blocks", "log", &blocks, &lines(3..6));
    let fork = json!({"proves": "fork", "lengths": [2, 3], "blocks": {"start": 0, "end": 2}});
    assert_proves(&fixture, "fork", "forked", &fork, b"");
}

#[test]
fn proofs_of_a_map_are_accepted() {
    let fixture = Fixture::unpack();
    let newest = &fixture.commits("map")[0];

    let values = json!({"proves": "values", "present": ["https"], "absent": ["telnet"]});
    let content = b"{\"key\":\"https\",\"value\":\"443\"}\n{\"key\":\"telnet\",\"value\":null}\n";
    assert_fields(&assert_proves(&fixture, "map-values", "map", &values, content), newest);

    let keys = json!({"proves": "keys", "prefix": "http", "count": 2, "complete": true});
    assert_fields(&assert_proves(&fixture, "map-keys", "map", &keys, b"http\nhttps\n"), newest);
}

#[test]
fn proofs_of_a_folder_are_accepted_in_both_forms() {
    let fixture = Fixture::unpack();
    let newest = &fixture.commits("folder")[0];
    let listing = json!({
        "proves": "listing", "path": "many", "length": 300,
        "positions": {"start": 100, "end": 103},
    });
    let change = json!({"proves": "change", "operations": 3});
    let proofs: [(&str, Value, &[u8]); 4] = [
        ("path", json!({"proves": "path", "path": "docs/long", "kind": "file"}), &lines(0..1000)),
        ("absence", json!({"proves": "path", "path": "docs/old", "kind": null}), b""),
        ("listing", listing, b"100\n101\n102\n"),
        ("change", change, b"put docs/new\ndel docs/old\nput readme\n"),
    ];
    for (name, claim, content) in proofs {
        for form in ["tree", "stream"] {
            let file = format!("{name}-{form}");
            assert_fields(&assert_proves(&fixture, &file, "folder", &claim, content), newest);
        }
    }
}

/// What `lines` in `write-fixture` prints.
fn lines(numbers: Range<usize>) -> Vec<u8> {
    numbers.flat_map(|number| format!("line {number:03}\n").into_bytes()).collect()
}

/// Compares JSON, but lets objects have more fields than expected, as a later version may.
#[track_caller]
fn assert_fields(actual: &Value, expected: &Value) {
    assert!(has_fields(actual, expected), "expected {expected}\nin {actual}");
}

fn has_fields(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (Value::Object(actual), Value::Object(expected)) => expected
            .iter()
            .all(|(name, value)| actual.get(name).is_some_and(|field| has_fields(field, value))),
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len()
                && actual.iter().zip(expected).all(|(item, value)| has_fields(item, value))
        }
        _ => actual == expected,
    }
}

#[track_caller]
fn assert_verifies(host: &Host, feed: &str, blocks: u64) {
    let report = host.json(&format!("verify {feed}"));
    assert_fields(&report, &json!({"intact": true, "verified_blocks": blocks}));
}

/// Checks a proof file against the key of `feed`, and returns all that it proves.
#[track_caller]
fn assert_proves(
    fixture: &Fixture,
    file: &str,
    feed: &str,
    claim: &Value,
    content: &[u8],
) -> Value {
    let line = format!("check-proof proofs/{file} --key {} --json", fixture.key(feed));
    let output = fixture.host.run(&line, &[]);
    assert!(output.status.success(), "{file}: {}", String::from_utf8_lossy(&output.stderr));
    assert_eq!(output.stdout, content, "{file}");
    let proven = serde_json::from_slice(&output.stderr).unwrap();
    assert_fields(&proven, claim);
    proven
}

/// Asserts that `directory` holds that version of the folder, and nothing else.
fn assert_is_version(directory: &Path, version: usize) {
    let read = |path: &str| fs::read(directory.join(path)).unwrap();
    let metadata = |path: &str| fs::metadata(directory.join(path)).unwrap();
    let names = |path: &str| {
        let entries = fs::read_dir(directory.join(path)).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    };

    assert_eq!(names(""), ["docs", "empty", "link", "many", "readme", "run"]);
    assert_eq!(read("readme"), ["first\n", "second\n", "third one\n"][version - 1].as_bytes());
    let (note, text) = if version < 3 { ("old", "soon gone\n") } else { ("new", "new\n") };
    assert_eq!(names("docs"), ["long", note]);
    assert_eq!(read(&format!("docs/{note}")), text.as_bytes());

    let long = metadata("docs/long");
    assert_eq!(read("docs/long"), lines(0..1000));
    assert_eq!((long.mtime(), long.mtime_nsec()), (1_700_000_000, 123_456_789));
    assert_eq!(long.mode() & 0o100, 0);
    assert_eq!(read("run"), b"#!/bin/sh\n");
    assert_ne!(metadata("run").mode() & 0o100, 0);

    assert_eq!(fs::read_link(directory.join("link")).unwrap(), Path::new("docs/long"));
    assert!(names("empty").is_empty());
    assert_eq!(names("many"), (0..300).map(|name| format!("{name:03}")).collect::<Vec<_>>());
}
