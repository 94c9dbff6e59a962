//! Commands that change one thing about a feed, and what the log says of them.

use serde_json::json;

use crate::harness::*;

#[test]
fn rename_and_peers_change_one_thing_each() {
    let ((writer, key), host) = (Host::with_feed(&random_bytes(1, 10 * 4096)), Host::new());
    let source = writer.daemon();
    let link = source.link(&key);
    host.ok(&format!("subscribe {link} --name old --blocks 2..8 --max-size 1GB --wait"));
    host.ok("clear old --blocks 3..4");
    let mut expected = host.json("info old");

    host.ok("rename old new");
    expected["name"] = "new".into();
    assert_eq!(host.json("info new"), expected);
    host.fails("info old", 1, "no feed named");
    host.ok("create taken");
    host.fails("rename new taken", 1, "exists already");

    host.ok("peers add new 127.0.0.1:1");
    host.ok(&format!("peers remove new {}", source.address));
    expected["peers"] = json!(["127.0.0.1:1"]);
    assert_eq!(host.json("info new"), expected);
    host.fails("peers remove new 127.0.0.1:2", 1, "is not a peer");
}

#[test]
fn what_the_config_declares_is_changed_there() {
    let ((_, key), host) = (Host::with_feed(b""), Host::new());
    let link = format!("feedmesh://{key}?peer=127.0.0.1:1");
    host.configure(&format!("[[subscription]]\nfeed = '{link}'\nname = 'log'"));
    for line in ["rename log other", "peers add log 127.0.0.1:2", "peers remove log 127.0.0.1:1"] {
        host.fails(line, 1, "the config");
    }
}

#[test]
fn subscribing_again_warns_of_each_limit_that_it_lifts() {
    let ((_, key), host) = (Host::with_feed(b""), Host::new());
    let _daemon = host.daemon();
    let limited = format!("subscribe {key} --peer 127.0.0.1:1 --sparse --max-size 1MiB");
    assert_eq!([host.warnings(&limited), host.warnings(&limited)], ["", ""]);
    let warnings = host.warnings(&format!("subscribe {key}"));
    assert!(warnings.contains("was sparse") && warnings.contains("is lifted"), "{warnings}");
    assert_eq!(host.warnings(&format!("subscribe {key}")), "");
}

#[test]
fn the_start_of_a_key_names_a_feed_unless_it_is_short_or_a_name() {
    let (host, key) = Host::with_feed(b"by key");
    for prefix in [key[..4].to_owned(), format!("{}*", &key[..8]), key[..12].to_uppercase()] {
        assert_eq!(host.text(&format!("cat {prefix}")), "by key");
    }
    host.fails(&format!("cat {}", &key[..3]), 1, "at least 4 digits");
    host.fails(&format!("remove {} --force", &key[..7]), 1, "at least 8 digits");
    host.ok(&format!("create {}", &key[..6]));
    host.append(&key[..6], b"by name");
    assert_eq!(host.text(&format!("cat {}", &key[..6])), "by name");
}

#[test]
fn the_start_of_two_keys_names_neither() {
    let host = Host::new();
    // Points of the curve, in which the 8th digit is the first to differ.
    let candidates = (0..=0xf_u8).map(|digit| format!("abcdef0{digit:x}{}", "01".repeat(28)));
    let keys: Vec<_> = candidates.filter(|key| key.parse::<feedmesh::Key>().is_ok()).collect();
    for key in &keys[..2] {
        host.ok(&format!("subscribe {key}"));
    }
    host.fails("unsubscribe abcdef0", 1, "ambiguous among 2 feeds");
    host.ok(&format!("remove {}", &keys[0][..8]));
    assert_eq!(host.json("info abcdef0")["key"], keys[1]);
}

#[test]
fn link_warns_when_no_daemon_would_answer_it() {
    let (host, _) = Host::with_feed(b"");
    assert!(host.warnings("link log").contains("no daemon is running"));
    let _daemon = host.daemon();
    assert!(!host.warnings("link log").contains("no daemon"));
}

#[test]
fn the_log_tells_of_each_change() {
    let ((writer, key), host) = (Host::with_feed(b"content"), Host::new());
    let (source, daemon) = (writer.daemon(), host.daemon());
    for (line, event) in [
        (format!("subscribe {} --name first --wait", source.link(&key)).as_str(), "subscribed"),
        ("peers add first 127.0.0.1:1", "peer added"),
        ("peers remove first 127.0.0.1:1", "peer removed"),
        ("allow first --anyone", "allowlist set"),
        ("clear first --blocks ..1", "blocks cleared"),
        ("unsubscribe first", "unsubscribed"),
        ("remove first", "feed removed"),
        ("create first", "feed created"),
    ] {
        host.ok(line);
        assert_eq!(daemon.wait_for_event(event)["feed"], "first");
    }
    host.ok("rename first second");
    let renamed = daemon.wait_for_event("feed renamed");
    assert_eq!([&renamed["old"], &renamed["feed"]], ["first", "second"]);
}

#[test]
fn a_refusal_by_a_feeds_allowlist_is_logged_with_the_identity_to_add() {
    let ((writer, key), reader) = (Host::with_feed(b"content"), Host::new());
    writer.ok(&format!("allow log {}", Host::new().text("id")));
    let daemon = writer.daemon();
    let read = format!("cat {}", daemon.link(&key));
    reader.fails(&read, 1, "will not share it");
    let refusal = daemon.wait_for_event("feed refused");
    assert_eq!(refusal["feed"], "log");
    writer.ok(&format!("allow log {}", refusal["peer"].as_str().unwrap()));
    assert_eq!(reader.text(&read), "content");
}
