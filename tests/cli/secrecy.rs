//! A feed's key is enough to read it, so errors, the log and the metrics show only its start.

use std::fs;

use crate::harness::*;

#[track_caller]
fn assert_shows_only_the_start(key: &str, text: &str) {
    assert!(text.contains(&key[..8]) && !text.contains(&key[8..24]), "{text}");
}

#[test]
fn the_path_of_a_damaged_feed_is_cut_in_the_log_and_in_errors() {
    for (file, content) in [("tree", None), ("feed.json", Some("{")), ("signatures", Some("x"))] {
        let (host, key) = Host::with_feed(b"content");
        let path = host.feed_file(&key, file);
        content.map_or_else(|| fs::remove_file(&path), |bytes| fs::write(&path, bytes)).unwrap();
        host.configure("[metrics]\nlisten = '127.0.0.1:0'");
        let daemon = host.daemon();
        daemon.wait_for_event("cannot open feed");
        let mut shown = daemon.log() + &daemon.get("/metrics") + &daemon.get("/health");
        for line in [&format!("cat {key}"), &format!("append {key}"), "status", "doctor"] {
            let output = host.run(line, b"input");
            shown += &String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        }
        assert!(!shown.contains(&key[8..24]), "{shown}");
        assert!(shown.contains(file), "{shown}");
    }
}

#[test]
fn a_key_that_was_typed_is_not_repeated_by_an_error() {
    let ((_, key), (host, _)) = (Host::with_feed(b""), Host::with_feed(b""));
    let stderr = |line: &str| String::from_utf8(host.fails(line, 1, "").stderr).unwrap();
    assert_shows_only_the_start(&key, &stderr(&format!("unsubscribe {key}")));
    assert_shows_only_the_start(
        &key,
        &stderr(&format!("cat {key} --peer 127.0.0.1:1 --timeout 1")),
    );

    host.configure(&format!("[[subscription]]\nfeed = 'feedmesh://{key}x'"));
    assert_shows_only_the_start(&key, &stderr("config check"));
}

#[test]
fn a_feed_without_a_name_goes_by_the_start_of_its_key() {
    let ((writer, key), host) = (Host::with_feed(b"content"), Host::new());
    host.configure("[metrics]\nlisten = '127.0.0.1:0'");
    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --wait", source.link(&key)));
    source.stop();
    let pasted = daemon.wait_for_event("job waiting")["feed"].take();
    for text in [daemon.log(), daemon.get("/metrics"), host.text("status")] {
        assert_shows_only_the_start(&key, &text);
    }
    assert_eq!(host.text(&format!("cat {}", pasted.as_str().unwrap())), "content");
}
