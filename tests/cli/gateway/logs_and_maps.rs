//! Logs, as bytes and as streams, and the values and keys of maps.

use std::io::{BufRead, BufReader};

use super::*;

#[test]
fn a_log_is_read_in_ranges_and_followed_on_a_sparse_node() {
    let (writer, front) = (Host::new(), Host::new());
    let (_writing, gateway) = (writer.daemon(), Gateway::start(&front, "feeds = ['a', 'b']"));
    for (name, flags) in [("a", ""), ("b", " --encrypt")] {
        writer.ok(&format!("create {name}{flags}"));
        writer.feed(&format!("append {name} --lines"), b"one\ntwo\nthree\n");
        let link = writer.text(&format!("link {name}"));
        front.ok(&format!("subscribe {link} --name {name} --sparse --wait"));

        let part = gateway.ask("GET", &format!("/{name}"), &["Range: bytes=5-9"]);
        assert_eq!(
            (&part.body[..], part.header("content-range")),
            (&b"wo\nth"[..], "bytes 5-9/14")
        );
        assert_eq!(gateway.text(&format!("/{name}")), "one\ntwo\nthree\n");
        assert_eq!(gateway.text(&format!("/{name}?n=2")), "two\nthree\n");
        assert_eq!(gateway.text(&format!("/{name}?n=0")), "");

        let mut stream = gateway.send("GET", &format!("/{name}?follow&n=1"), &[]);
        read_head(&mut stream);
        let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
        assert_eq!(lines.next().unwrap(), "three");
        writer.feed(&format!("append {name} --lines"), b"four\n");
        assert_eq!(lines.next().unwrap(), "four");
    }
}

#[test]
fn an_expired_log_begins_at_what_is_left() {
    let content = random_bytes(1, 3 << 20);
    let (host, _) = Host::with_feed(&content);
    let first = 4096 * host.json("retain log --size 1MiB")["start"].as_u64().unwrap() as usize;
    let gateway = Gateway::start(&host, "feeds = ['log']");

    let rest = gateway.get("/log");
    assert_eq!(rest.header("feedmesh-first-byte"), first.to_string());
    assert!(first > 0 && rest.body == content[first..]);
    for range in ["Range: bytes=0-9", "Range: bytes=3000000-"] {
        assert_eq!(gateway.ask("GET", "/log", &[range]).status, 410);
    }
    assert_eq!(
        gateway.ask("GET", "/log", &["Range: bytes=3000000-3000001"]).body,
        content[3_000_000..][..2]
    );
}

#[test]
fn old_blocks_in_a_sparse_copy_do_not_start_an_expired_log_early() {
    let content = random_bytes(1, 3 << 20);
    let ((writer, key), front) = (Host::with_feed(&content), Host::new());
    let gateways = [&writer, &front].map(|host| Gateway::start(host, "feeds = ['log']"));
    front.ok(&format!("subscribe {} --name log --sparse --wait", gateways[0].daemon.link(&key)));
    front.ok("cat log --blocks 0..10");
    let first = 4096 * writer.json("retain log --size 1MiB")["start"].as_u64().unwrap() as usize;
    eventually("the front hears of it", || front.json("info log")["gone"][0].is_string());
    for gateway in &gateways {
        let rest = gateway.get("/log");
        assert_eq!(rest.header("feedmesh-first-byte"), first.to_string());
        assert!(rest.body == content[first..]);
    }
}

#[test]
fn a_block_that_outgrows_the_size_cap_is_passed_through() {
    let ((writer, key), front, large) =
        (Host::with_feed(&[0; 1 << 20]), Host::new(), random_bytes(1, 4 << 20));
    writer.feed("append log --chunk-size 4MiB", &large);
    let (writing, gateway) = (writer.daemon(), Gateway::start(&front, "feeds = ['log']"));
    front.ok(&format!(
        "subscribe {} --name log --sparse --max-size 2MiB --wait",
        writing.link(&key)
    ));
    assert_eq!(gateway.ask("GET", "/log", &["Range: bytes=-10"]).body, large[large.len() - 10..]);
}

#[test]
fn a_map_has_values_versions_and_pages_of_keys() {
    let (host, large) = (Host::new(), random_bytes(1, 3 << 20));
    host.ok("create map --kind kv");
    for (key, value) in [("a/1", "old"), ("a/1", "new"), ("a/2+2", "4"), ("b.json", "{}")] {
        host.ok(&format!("kv put map {key} {value}"));
    }
    host.feed("kv put map large", &large);
    let gateway = Gateway::start(&host, "feeds = ['map']");

    assert_eq!([gateway.text("/map/a/1"), gateway.text("/map/a%2F1?at=1")], ["new", "old"]);
    assert_eq!(gateway.get("/map/b.json").header("content-type"), "application/json");
    assert_eq!(gateway.text("/map/?key=a%2F2%2B2"), "4");
    assert_eq!(gateway.get("/map/absent").status, 404);
    assert!(gateway.get("/map/large").body == large);
    assert_eq!(gateway.pages("/map/", "limit=2"), [["a/1", "a/2+2"], ["b.json", "large"]]);
    assert_eq!(gateway.pages("/map/", "limit=1&prefix=a/"), [["a/1"], ["a/2+2"]]);
}
