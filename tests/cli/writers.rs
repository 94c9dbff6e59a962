//! Homes that were restored or copied.

use std::fs;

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

#[test]
fn a_restored_writer_asks_its_peers_and_its_followers_before_its_first_append() {
    for (writer_dials, with_daemon) in [(true, false), (true, true), (false, false), (false, true)]
    {
        let ((writer, key), mirror) = (Host::with_feed(b"old "), Host::new());
        let (source, follower) = (writer.daemon(), mirror.daemon());
        mirror.ok(&format!("subscribe {key} --name log"));
        if writer_dials {
            writer.ok(&format!("peers add log {}", follower.address));
        } else {
            // With a list of its own, the mirror names no port for other peers to be told of.
            mirror.ok(&format!("allow log {}", writer.text("id")));
            mirror.ok(&format!("subscribe {} --wait", source.link(&key)));
        }
        let address = source.stop();
        let restored = writer.duplicate();
        let source = writer.daemon_at(&address);
        writer.append("log", b"new ");
        mirror.wait_for("log", "held_blocks", 2);
        source.stop();

        let _daemon = with_daemon.then(|| restored.daemon());
        restored.append("log", b"newest");
        assert_eq!(restored.ok("cat log"), b"old new newest");
    }
}

#[test]
fn a_follower_that_has_gone_is_waited_for_by_one_append_only() {
    let ((writer, key), mirror) = (Host::with_feed(b"old "), Host::new());
    let (source, follower) = (writer.daemon(), mirror.daemon());
    mirror.ok(&format!("subscribe {} --wait", source.link(&key)));
    Host::new().ok(&format!("cat {}", source.link(&key)));
    source.stop();
    follower.stop();
    fs::write(writer.path("input"), "new ").unwrap();
    let warning = writer.warnings("append log input");
    assert!(warning.contains("no peer has confirmed") && warning.contains("peers=1"), "{warning}");
    assert_eq!(writer.warnings("append log input"), "");
}

#[test]
fn a_restored_publisher_does_not_undo_newer_versions_by_itself() {
    let (writer, mirror) = (Host::new(), Host::new());
    let site = writer.path("site");
    fs::create_dir(&site).unwrap();
    fs::write(site.join("old"), "old").unwrap();
    writer.configure(&format!("[[publish]]\nname = 'site'\ndir = {site:?}"));
    let (source, _follower) = (writer.daemon(), mirror.daemon());
    source.wait_for_event("folder committed");
    mirror.ok(&format!("subscribe {} --name site --wait", writer.text("link site")));
    let address = source.stop();
    let restored = writer.duplicate();
    fs::write(site.join("new"), "new").unwrap();
    let source = writer.daemon_at(&address);
    source.wait_for_event("folder committed");
    writer.ok("wait site --replicas 1");
    source.stop();

    fs::remove_file(site.join("new")).unwrap();
    let daemon = restored.daemon();
    // The first cause in the log may be that the copy is still behind its peer.
    daemon.wait_for_event("folder not committed");
    eventually("the job says why it refuses", || {
        restored.json("status")["jobs"].to_string().contains("this home was restored")
    });
    assert_eq!(restored.text("folder ls site"), "new\nold");

    restored.ok(&format!("folder checkout site {}", site.display()));
    assert_eq!(restored.json(&format!("folder commit site {}", site.display()))["changes"], 0);
    daemon.wait_for_event("job working");
}

#[test]
fn a_writer_whose_peers_are_away_warns_and_appends() {
    let (writer, _) = Host::with_feed(b"old ");
    writer.ok("peers add log 127.0.0.1:1");
    let daemon = writer.daemon();
    writer.append("log", b"new");
    writer.append("log", b"er");
    daemon.wait_for_event("no peer has confirmed the writer's head");
    assert_eq!(writer.ok("cat log"), b"old newer");
    assert_eq!(daemon.events("no peer has confirmed the writer's head").len(), 1);
}

#[track_caller]
fn assert_reports_clone(host: &Host, daemon: &Daemon, clone: &Host) {
    assert_eq!(
        daemon.wait_for_event("two hosts have one identity")["peer"],
        clone.text("id")[..16]
    );
    let findings = String::from_utf8(host.fails("doctor --json", 1, "").stdout).unwrap();
    assert!(findings.contains("has the same identity as"), "{findings}");
}

#[test]
fn a_node_that_meets_two_clones_says_so() {
    let ((writer, key), first) = (Host::with_feed(b"content"), Host::new());
    let source = writer.daemon();
    first.ok(&format!("subscribe {}", source.link(&key)));
    let second = first.duplicate();
    let _daemons = [first.daemon(), second.daemon()];
    assert_reports_clone(&writer, &source, &first);
}

#[test]
fn a_node_that_meets_its_own_clone_says_so() {
    let first = Host::new();
    first.ok("id");
    let second = first.duplicate();
    let key = first.text("create log");
    let (source, daemon) = (first.daemon(), second.daemon());
    second.ok(&format!("subscribe {}", source.link(&key)));
    assert_reports_clone(&second, &daemon, &first);
    assert_reports_clone(&first, &source, &second);
}

#[test]
fn a_peer_that_was_killed_and_is_back_is_no_clone() {
    let ((writer, key), host) = (Host::with_feed(b"content"), Host::new());
    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --wait", source.link(&key)));
    daemon.kill();
    let _daemon = host.daemon();
    eventually("it has joined again", || source.events("peer joined").len() >= 2);
    assert!(!writer.text("doctor").contains("identity"));
    source.wait_for_event("peer left");
    assert_eq!(source.events("two hosts have one identity").len(), 0);
}
