//! Relays on loopback, where every punch succeeds. `tests/nat` has those that do not.

use std::net::{TcpListener, UdpSocket};

use crate::harness::*;

fn start_relay(table: &str) -> (Host, Daemon) {
    let host = Host::new();
    host.configure(&format!("[metrics]\nlisten = \"127.0.0.1:0\"\n[relay]\nserve = true\n{table}"));
    let daemon = host.daemon();
    (host, daemon)
}

/// Also returns a link that names nothing but the relay.
fn writer_at(relay: &Daemon) -> (Host, Daemon, String) {
    let (host, key) = Host::with_feed(b"content");
    host.configure(&format!("relays = [\"{}\"]", relay.address));
    let daemon = host.daemon();
    let via = format!("via={}@{}", host.text("id"), relay.address);
    assert_eq!(host.text("link log"), format!("{}&{via}", daemon.link(&key)));
    (host, daemon, format!("feedmesh://{key}?{via}"))
}

#[test]
fn a_subscription_begins_at_the_relay_becomes_direct_and_remembers_the_relay() {
    let (_host, relay) = start_relay("");
    let ((writer, source, link), reader) = (writer_at(&relay), Host::new());
    source.wait_for_event("relay joined");
    let daemon = reader.daemon();
    reader.ok(&format!("subscribe {link} --name log --wait"));
    assert_eq!(daemon.wait_for_event("peer joined")["path"], "relayed");
    assert_eq!(daemon.wait_for_event("path changed")["address"], source.address);
    assert_eq!(reader.json("peers")[0]["path"], "direct");
    assert!(!relay.get("/metrics").contains("\nfeedmesh_relay_forwarded_bytes_total 0\n"));

    // The writer comes back on another port.
    daemon.stop();
    source.stop();
    let (_source, _daemon) = (writer.daemon(), reader.daemon());
    writer.append("log", b"more");
    reader.wait_for("log", "held_blocks", 2);
}

#[test]
fn a_link_with_other_addresses_keeps_its_relay() {
    let (_host, relay) = start_relay("");
    let (writer, source, link) = writer_at(&relay);
    assert_eq!(writer.text("link log --peer mirror"), format!("{link}&peer=mirror:7733"));
    let pinned = format!("{link}&peer={}@{}", writer.text("id"), source.address);
    assert_eq!(writer.text("link log --pin"), pinned);
}

#[test]
fn adding_peers_loses_no_relay_and_a_new_link_loses_no_address() {
    let (relay_host, relay) = start_relay("");
    let ((writer, _source, link), reader) = (writer_at(&relay), Host::new());
    let (id, relay_id) = (writer.text("id"), relay_host.text("id"));
    reader.ok(&format!("subscribe {link} --name log"));
    reader.ok(&format!("peers add log {relay_id}@{}", relay.address));
    reader.ok(&format!("peers add log {id}@127.0.0.1:1"));
    reader.ok(&format!("subscribe {link}"));

    let peers = reader.json("info log")["peers"].to_string();
    assert!(peers.contains(&relay_id) && peers.contains("@127.0.0.1:1\""), "{peers}");
    let stale = format!("{}@127.0.0.1:2", link.rsplit_once('@').unwrap().0);
    reader.ok(&format!("subscribe {stale}"));
    assert_eq!(reader.json("info log")["relays"].as_array().unwrap().len(), 2);
    reader.ok("peers remove log 127.0.0.1:2");
    assert_eq!(reader.json("info log")["relays"], serde_json::json!([relay.address]));
    let _daemon = reader.daemon();
    reader.wait_for("log", "held_blocks", 1);
}

#[test]
fn a_restored_writer_asks_a_follower_that_came_through_a_relay() {
    let (_host, relay) = start_relay("");
    let ((writer, source, link), reader) = (writer_at(&relay), Host::new());
    source.wait_for_event("relay joined");
    reader.configure(&format!("relays = [\"{}\"]", relay.address));
    let _daemon = reader.daemon();
    reader.ok(&format!("subscribe {link} --name log --wait"));
    source.stop();
    let restored = writer.duplicate();
    let source = writer.daemon();
    writer.append("log", b" lost");
    reader.wait_for("log", "held_blocks", 2);
    source.stop();

    restored.configure("");
    restored.append("log", b" new");
    assert_eq!(restored.text("cat log"), "content lost new");
}

#[test]
fn an_allowlist_holds_for_both_ends_and_is_reloaded() {
    let reader = Host::new();
    let (host, relay) = start_relay(&format!("allow = [\"{}\"]", reader.text("id")));
    let (writer, source, link) = writer_at(&relay);
    assert_eq!(relay.wait_for_event("relay client refused")["client"], writer.text("id"));
    let findings = String::from_utf8(writer.fails("doctor --json", 1, "").stdout).unwrap();
    assert!(findings.contains("its allowlist does not name"), "{findings}");
    reader.fails(&format!("cat {link} --timeout 1s"), 1, "the peer is not connected to it");

    host.configure(&format!("[relay]\nserve = true\nallow = [\"{}\"]", writer.text("id")));
    host.ok("config reload");
    source.wait_for_event("relay joined");
    reader.fails(&format!("cat {link} --timeout 1s"), 1, "its allowlist does not name");

    host.configure("");
    host.ok("config reload");
    let reason = source.wait_for_event("relay left")["reason"].to_string();
    assert!(reason.contains("that node is no relay"), "{reason}");
}

#[test]
fn a_tcp_port_that_is_taken_fails_a_job_until_it_is_free() {
    let ((host, relay), taken) = (start_relay(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let ((writer, _source, _), address) = (writer_at(&relay), taken.local_addr().unwrap());
    host.configure(&format!("[relay]\nserve = true\ntcp_listen = \"{address}\""));
    host.ok("config reload");
    assert_eq!(relay.wait_for_event("job failing")["job"], "relaying");
    assert!(relay.get("/health").starts_with("HTTP/1.1 503"));

    drop(taken);
    let is_named = || writer.text("link log").ends_with(&format!("@{address}"));
    eventually("the link names both ports", is_named);
}

#[test]
fn a_key_that_the_dht_does_not_know_is_no_empty_feed() {
    let dht = mainline::Testnet::builder(3).bind_address([127, 0, 0, 1].into()).build().unwrap();
    let ((_, key), reader) = (Host::with_feed(b"content"), Host::new());
    reader.configure(&format!("[discovery]\ndht = true\ndht_bootstrap = {:?}", dht.bootstrap));
    reader.fails(&format!("cat {key}"), 1, "the DHT knows none");
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = silent.local_addr().unwrap();
    reader.configure(&format!("[discovery]\ndht = true\ndht_bootstrap = [\"{address}\"]"));
    reader.fails(&format!("cat {key}"), 1, "no node of the DHT answers");
}
