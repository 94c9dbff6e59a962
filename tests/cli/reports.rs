//! What `info`, `list`, `peers`, `status` and `doctor` show to people.

use feedmesh::{Config, FeedKind, HashKind, Node};
use serde_json::json;

use crate::harness::*;

#[test]
fn info_shows_which_blocks_are_held_and_cleared() {
    let (host, _) = Host::with_feed(&random_bytes(1, 10 * 4096));
    host.ok("clear log --blocks 2..5 --force");
    let (info, text) = (host.json("info log"), host.text("info log"));
    assert_eq!([&info["held"], &info["cleared"]], [&json!(["0..2", "5..10"]), &json!(["2..5"])]);
    assert!(text.contains("7 blocks: 0..2, 5..10"), "{text}");
}

#[test]
fn two_hundred_feeds_fit_80_columns_and_their_shared_cause_is_named_once() {
    let (writer, host) = (Host::new(), Host::new());
    let keys = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let node = Node::open(writer.home(), Config::default()).await.unwrap();
        let mut keys = Vec::new();
        for number in 0..200 {
            let name = format!("feed-{number}");
            keys.push(node.create(&name, FeedKind::Log, HashKind::Sha256).await.unwrap().key());
        }
        node.shutdown().await.unwrap();
        keys
    });
    let source = writer.daemon();
    let tables = keys.iter().enumerate().map(|(number, key)| {
        let link = source.link(&key.to_string());
        format!("[[subscription]]\nfeed = '{link}'\nname = 'web-{number}.example.org-access'\n")
    });
    host.configure(&tables.collect::<String>());
    let _daemon = host.daemon();
    let assert_fits = |command: &str, most_lines: usize| {
        let text = String::from_utf8(host.run(command, b"").stdout).unwrap();
        // The path of the home is as long as it is.
        let mut lines = text.lines().filter(|line| !line.starts_with("home"));
        assert!(lines.all(|line| line.chars().count() <= 80), "{text}");
        assert!((1..=most_lines).contains(&text.lines().count()), "{text}");
        text
    };

    eventually("all feeds are shared", || host.json("peers")[0]["feeds"] == 200);
    assert_fits("list", 201);
    for command in ["peers", "status", "doctor"] {
        assert_fits(command, 24);
    }

    let address = source.stop();
    eventually("the peer is unreachable", || host.json("peers")[0]["error"].is_string());
    assert_fits("peers", 24);
    assert!(assert_fits("status", 24).contains("200 feeds"));
    let doctor = assert_fits("doctor", 24);
    assert!(doctor.matches(&address).count() == 1 && doctor.contains("200 feeds"), "{doctor}");
}
