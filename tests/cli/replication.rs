//! Feeds that travel between hosts.

use std::io::Write;

use crate::harness::*;

#[test]
fn a_file_travels_from_a_to_b_and_without_a_on_to_c() {
    let content = random_bytes(1, (24 << 20) + 123);
    let ((a, key), b, c) = (Host::with_feed(&content), Host::new(), Host::new());
    let (daemon_a, daemon_b) = (a.daemon(), b.daemon());
    b.ok(&format!("subscribe {} --name copy --wait", a.text("link log")));
    assert!(b.ok("cat copy") == content);
    assert_eq!(b.json("peers")[0]["id"], a.text("id"));
    daemon_a.stop();

    c.ok(&format!("subscribe {} --wait", b.text("link copy")));
    assert!(c.ok(&format!("cat {key}")) == content);

    assert_eq!(daemon_b.wait_for_event("peer joined")["peer"], a.text("id")[..16]);
    assert_eq!(daemon_b.wait_for_event("new head")["length"], 6145);
    assert_eq!(daemon_b.wait_for_event("caught up")["feed"], "copy");
    assert_eq!(daemon_b.wait_for_event("peer left")["reason"], "closed by the peer: shutting down");
    let log = daemon_b.log();
    assert!(log.lines().count() < 20 && !log.contains(&key), "{log}");
}

#[test]
fn lines_flow_live_through_restarts_of_either_daemon() {
    let (a, b) = (Host::new(), Host::new());
    let (mut daemon_a, mut daemon_b) = (a.daemon(), b.daemon());
    let key = a.text("create log");
    b.ok(&format!("subscribe {} --name log", daemon_a.link(&key)));
    let follower = b.follow("cat log --follow");
    let (mut append, mut input) = a.spawn("append log --lines");
    let mut exchange = |line: &str| {
        writeln!(input, "{line}").unwrap();
        assert_eq!(follower.line(), line);
    };
    exchange("first");
    daemon_a = a.daemon_at(&daemon_a.stop());
    exchange("after a restart of the writer");
    daemon_b = b.daemon_at(&daemon_b.stop());
    exchange("after a restart of the follower");
    // The line before has been acknowledged once another append can go ahead.
    a.append("log", b"");
    daemon_a = a.daemon_at(&daemon_a.kill());
    exchange("after a kill of the writer");
    daemon_b = b.daemon_at(&daemon_b.kill());
    (0..200).for_each(|index| exchange(&format!("line {index}")));

    drop(input);
    assert!(append.0.wait().unwrap().success());
    assert!(daemon_a.log().lines().count() < 40 && daemon_b.log().lines().count() < 40);
}

#[test]
fn a_byte_range_fetches_only_the_blocks_that_it_touches() {
    let content = random_bytes(2, 12 << 20);
    let (writer, key) = Host::with_feed(&content);
    let daemon = writer.daemon();
    for (start, end) in
        [(0, 1), (4095, 4097), (8192, 12288), (100_000, 7_000_000), ((12 << 20) - 5, 12 << 20)]
    {
        let reader = Host::new();
        assert!(
            reader.ok(&format!("cat {} --bytes {start}..{end}", daemon.link(&key)))
                == content[start..end]
        );
        assert_eq!(
            reader.json(&format!("info {key}"))["held_blocks"],
            end.div_ceil(4096) - start / 4096,
            "{start}..{end}"
        );
    }
}

#[test]
fn a_subscription_keeps_only_what_it_asks_for_until_it_ends() {
    let ((a, key), b) = (Host::with_feed(&[1; 40_960]), Host::new());
    let (source, _daemon) = (a.daemon(), b.daemon());
    assert_eq!(
        b.json(&format!("subscribe {} --name log --sparse --wait", source.link(&key)))["held_blocks"],
        0
    );
    a.append("log", b"x");
    b.wait_for("log", "length", 11);
    assert_eq!(b.json("subscribe log --blocks 8..12 --wait")["held_blocks"], 3);
    a.feed("append log --chunk-size 1", b"yz");
    b.wait_for("log", "held_blocks", 4);

    b.ok("unsubscribe log");
    eventually("the feed is no longer shared", || a.json("peers")[0]["feeds"] == 0);
    a.append("log", b"unseen");
    assert_eq!(
        (b.json("info log")["length"].clone(), b.ok("cat log --blocks 10..12")),
        (13.into(), b"xy".to_vec())
    );
    b.fails("cat log", 1, "lacks block 0");
}

#[test]
fn a_source_that_is_down_at_first_is_found_by_name_when_it_comes_up() {
    let ((a, key), b) = (Host::with_feed(b"late"), Host::new());
    let address = a.daemon().stop();
    let daemon_b = b.daemon();
    b.ok(&format!(
        "subscribe {key} --name log --peer {}",
        address.replace("127.0.0.1", "localhost")
    ));
    daemon_b.wait_for_event("peer unreachable");
    let _daemon_a = a.daemon_at(&address);
    b.wait_for("log", "held_blocks", 1);
}

#[test]
fn one_connection_carries_feeds_in_both_directions() {
    let ((a, key_a), (b, key_b)) = (Host::with_feed(b"from a"), Host::with_feed(b"from b"));
    let addresses = [&a, &b].map(|host| host.daemon().stop());
    a.ok(&format!("subscribe {key_b} --peer {}", addresses[1]));
    b.ok(&format!("subscribe {key_a} --peer {}", addresses[0]));
    let _daemons = (a.daemon_at(&addresses[0]), b.daemon_at(&addresses[1]));
    a.wait_for(&key_b, "held_blocks", 1);
    b.wait_for(&key_a, "held_blocks", 1);
    for host in [a, b].iter() {
        eventually("one connection is left", || {
            let peers = host.json("peers");
            peers.as_array().unwrap().len() == 1 && peers[0]["feeds"] == 2
        });
    }
}

#[test]
fn a_writer_can_push_to_a_mirror_that_cannot_dial_it() {
    let ((writer, key), mirror) = (Host::with_feed(b"pushed"), Host::new());
    mirror.ok(&format!("subscribe {key}"));
    let (daemon, _writing) = (mirror.daemon(), writer.daemon());
    writer.ok(&format!("subscribe log --peer {}", daemon.address));
    mirror.wait_for(&key, "held_blocks", 1);
}

#[test]
fn a_feed_with_an_allowlist_is_refused_to_others() {
    let ((writer, key), friend, other) = (Host::with_feed(b"private"), Host::new(), Host::new());
    writer.ok(&format!("allow log {}", friend.text("id")));
    let daemon = writer.daemon();
    assert_eq!(friend.ok(&format!("cat {}", writer.text("link log --pin"))), b"private");
    other.fails(&format!("cat {}", daemon.link(&key)), 1, "will not share it");
    writer.ok("allow log --anyone");
    assert_eq!(other.ok(&format!("cat {}", daemon.link(&key))), b"private");
}
