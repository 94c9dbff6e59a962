//! Writers that were restored or copied.

use crate::harness::*;

#[test]
fn a_restored_writer_fetches_its_own_blocks_back_before_it_appends() {
    let ((writer, key), mirror) = (Host::with_feed(b"old "), Host::new());
    let restored = writer.duplicate();
    writer.append("log", b"new ");
    let (daemon, sparse) = (writer.daemon(), Host::new());
    mirror.ok(&format!("subscribe {} --wait", daemon.link(&key)));
    sparse.ok(&format!("subscribe {} --sparse --wait", daemon.link(&key)));
    let address = daemon.stop();

    // The first peer to return has the longer head, but not the blocks.
    let (daemon, _sparse) = (restored.daemon_at(&address), sparse.daemon());
    restored.wait_for("log", "length", 2);
    restored.fails("append log", 1, "must first fetch 1 of its own blocks back");
    daemon.kill();
    restored.fails("append log", 1, "behind its peers");
    let _daemon = restored.daemon_at(&address);
    restored.wait_for("log", "length", 2);
    restored.fails("append log", 1, "behind its peers");

    let _mirror = mirror.daemon();
    restored.wait_for("log", "held_blocks", 2);
    restored.append("log", b"newest");
    mirror.wait_for(&key, "held_blocks", 3);
    assert_eq!(mirror.ok(&format!("cat {key}")), b"old new newest");
}

#[test]
fn two_copies_of_a_writer_are_reported_as_a_fork_with_evidence() {
    let ((first, key), replica) = (Host::with_feed(b"shared "), Host::new());
    let second = first.duplicate();
    first.append("log", b"first");
    second.feed("append log --chunk-size 1", b"second history");
    let (one, two, daemon) = (first.daemon(), second.daemon(), replica.daemon());
    replica.ok(&format!("subscribe {} --name log --wait", one.link(&key)));
    replica.fails(&format!("subscribe {} --wait", two.link(&key)), 3, "signed two histories");

    assert_eq!(daemon.wait_for_event("fork detected")["level"], "ERROR");
    first.wait_for("log", "forked", true);
    first.fails("append log", 3, "forked");
    daemon.stop();
    assert!(replica.text("status").contains("two histories"));
    assert_eq!(replica.ok("cat log --blocks ..2"), b"shared first");

    let evidence = replica.json("info log")["fork_evidence"].as_str().unwrap().to_owned();
    let output = Host::new().run(&format!("check-proof {evidence} --key {key}"), &[]);
    assert!(output.status.success() && String::from_utf8_lossy(&output.stderr).contains("a fork"));
}
