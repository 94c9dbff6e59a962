//! Import and export, and taking turns with the real Hypercore 9.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn an_export_during_appends_is_consistent_and_imports_whole() {
    let ((host, key), other) = (Host::with_feed(&random_bytes(1, 8 << 20)), Host::new());
    let _daemon = host.daemon();
    std::thread::scope(|scope| {
        scope.spawn(|| (0..20).for_each(|_| host.append("log", b"meanwhile")));
        host.ok("export log out");
    });
    host.fails("export log out", 1, "not an empty folder");
    let before = snapshot(&host.path("out"));
    assert_eq!(other.text(&format!("import {} --name copy", host.path("out").display())), key);
    let info = other.json("info copy");
    assert!(info["writable"] == false && info["held_blocks"] == info["length"]);
    assert!(
        host.ok("cat log").starts_with(&other.ok("cat copy"))
            && snapshot(&host.path("out")) == before
    );
    host.fails("import out --name again", 1, "already has that feed");
}

#[test]
fn a_folder_of_another_kind_is_named_for_what_it_is() {
    let host = Host::new();
    for (folder, file, cause) in [
        ("ten", "oplog", "Hypercore 10"),
        ("eleven", "db/CURRENT", "Hypercore 11"),
        ("dat", "metadata.signatures", "give one of the prefixes [\"metadata.\"]"),
        ("other", "notes.txt", "no file named key"),
    ] {
        let path = host.path(folder).join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, "").unwrap();
        host.fails(&format!("import {folder} --name feed"), 1, cause);
    }
    assert_eq!(host.text("list"), "");
}

/// Runs `steps` on the feed in `folder` with Hypercore, and returns what it then reports.
fn hypercore(host: &Host, folder: &str, steps: Value) -> Value {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/hypercore/turn.js");
    let output = Command::new("node")
        .arg(script)
        .arg(host.path(folder))
        .arg(steps.to_string())
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[test]
#[ignore = "needs Node.js, and `npm ci` in tests/hypercore"]
fn the_same_key_and_appends_give_the_same_files_as_hypercore() {
    let host = Host::new();
    let key = host.text("create log --hash blake2b");
    host.ok("export log theirs --with-secret");
    let many: Vec<_> = (0..9000).map(|index| format!("{index}\n")).collect();
    let batches = [
        vec!["a\n".to_owned()],
        vec!["b\n".into()],
        vec!["c\n".into(), "dd\n".into(), "eee\n".into()],
        many,
    ];
    for batch in batches {
        fs::write(host.path("batch"), batch.concat()).unwrap();
        host.ok("append log batch --lines");
        hypercore(&host, "theirs", json!([{ "append": batch }]));
        for name in ["data", "tree", "signatures"] {
            assert!(
                fs::read(host.feed_file(&key, name)).unwrap()
                    == fs::read(host.path("theirs").join(name)).unwrap(),
                "{name}"
            );
        }
    }
}

#[test]
#[ignore = "needs Node.js, and `npm ci` in tests/hypercore"]
fn we_take_turns_with_hypercore_on_a_whole_and_on_a_sparse_feed() {
    let (ours, next, reader) = (Host::new(), Host::new(), Host::new());
    hypercore(&ours, "first", json!([{ "append": ["a", "", "bc"] }, { "append": ["d"] }]));
    let key = ours.text("import first --name log");
    ours.feed("append log --chunk-size 1", b"efghijk");

    ours.ok("export log whole --with-secret");
    let report = hypercore(&ours, "whole", json!([{ "append": ["l"] }]));
    assert_eq!(
        report,
        json!({ "length": 12, "valid": 12, "invalid": 0, "signed": true, "text": "abcdefghijkl" })
    );
    let whole = Host::new();
    whole.ok(&format!("import {} --name log", ours.path("whole").display()));
    assert_eq!(whole.ok("cat log"), b"abcdefghijkl");

    whole.ok("clear log --blocks 2..7 --force");
    whole.ok("export log sparse --with-secret");
    let report =
        hypercore(&whole, "sparse", json!([{ "append": ["m", "n"] }, { "clear": [8, 9] }]));
    assert_eq!(
        report,
        json!({ "length": 14, "valid": 8, "invalid": 0, "signed": true, "text": "ahjklmn" })
    );
    next.ok(&format!("import {} --name log", whole.path("sparse").display()));
    next.append("log", b"o");
    let daemon = next.daemon();
    assert_eq!(reader.ok(&format!("cat {} --blocks 9..", daemon.link(&key))), b"jklmno");
}

#[test]
#[ignore = "needs Node.js, and `npm ci` in tests/hypercore"]
fn a_copy_that_hypercore_replicated_sparsely_imports_and_serves() {
    let (host, reader) = (Host::new(), Host::new());
    let blocks: Vec<_> = (0..40).map(|index| format!("<{index}>")).collect();
    let steps = json!([{ "append": blocks[..5] }, { "copy": [4] }, { "append": blocks[5..] }, { "copy": [20, 33] }]);
    hypercore(&host, "source", steps);
    let info = host.json("import source.copy --name log");
    assert_eq!([&info["length"], &info["held_blocks"], &info["unproven_blocks"]], [40, 3, 0]);
    let daemon = host.daemon();
    for block in [4, 20, 33] {
        let link = daemon.link(info["key"].as_str().unwrap());
        assert_eq!(
            reader.text(&format!("cat {link} --blocks {block}..{}", block + 1)),
            blocks[block]
        );
    }
}
