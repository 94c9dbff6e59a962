//! What readers do at blocks that a mirror has given up while the writer, which has them, is away.

use std::ops::Range;

use super::numbered;
use crate::harness::*;

/// A writer and a mirror, whose daemons have the lines 0..10.
struct Sources {
    writer: Host,
    mirror: Host,
    key: String,
    writer_daemon: Option<Daemon>,
    writer_address: String,
    mirror_daemon: Daemon,
}

impl Sources {
    fn new() -> Self {
        let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
        writer.feed("append log --lines", numbered(0..10).as_bytes());
        let (daemon, mirror_daemon) = (writer.daemon(), mirror.daemon());
        mirror.ok(&format!("subscribe {} --name log --wait", daemon.link(&key)));
        let writer_address = daemon.address.clone();
        Self { writer, mirror, key, writer_daemon: Some(daemon), writer_address, mirror_daemon }
    }

    fn link(&self) -> String {
        format!("{}&peer={}", self.mirror_daemon.link(&self.key), self.writer_address)
    }

    /// Afterwards the mirror has only the lines 20..30, and the writer is away with all.
    fn open_a_gap(&mut self) {
        self.writer.feed("append log --lines", numbered(10..30).as_bytes());
        self.mirror.wait_for("log", "held_blocks", 30);
        self.writer_daemon.take().unwrap().stop();
        self.mirror.ok("clear log --blocks ..20 --force");
    }

    fn bring_the_writer_back(&mut self) {
        self.writer_daemon = Some(self.writer.daemon_at(&self.writer_address));
    }

    /// A subscriber that knows no address, and that the writer dials.
    fn dialled_collector(&self, blocks: Range<u64>) -> (Host, Daemon) {
        let collector = Host::new();
        collector.configure("[discovery]\npeer_exchange = false");
        collector.ok(&format!("subscribe {} --name log --blocks {}..", self.key, blocks.start));
        let daemon = collector.daemon();
        self.writer.configure(&format!("peers = ['{}']", daemon.address));
        self.writer.ok("config reload");
        collector.wait_for("log", "held_blocks", blocks.count());
        (collector, daemon)
    }

    /// A subscriber with the first lines and a cursor behind them. Its daemon is stopped.
    fn collector(&self) -> Host {
        let collector = Host::new();
        collector.ok(&format!("subscribe {} --name log --wait", self.link()));
        collector.ok("cursor log reader --to 10");
        collector
    }

    /// A collector that has come back to a gap, and would wait an hour for the writer.
    fn waiting_collector(&mut self) -> (Host, Daemon) {
        let collector = self.collector();
        collector.configure("[network]\nabsent_peer_wait = '1h'");
        self.open_a_gap();
        let daemon = collector.daemon();
        daemon.wait_for_event("blocks awaited");
        (collector, daemon)
    }
}

#[track_caller]
fn expect_lines(follower: &Follower, lines: Range<u64>) {
    lines.for_each(|number| assert_eq!(follower.line().trim(), number.to_string()));
}

#[test]
fn a_collector_and_those_who_read_from_it_wait_for_the_writer() {
    let mut sources = Sources::new();
    let collector = sources.collector();
    sources.open_a_gap();
    let daemon = collector.daemon();
    let local = collector.follow("cat log --cursor reader --follow");
    let laptop = Host::new();
    let remote = laptop.follow(&format!("cat {} --blocks 9.. --follow", daemon.link(&sources.key)));
    expect_lines(&remote, 9..10);

    let writer_id = &sources.writer.text("id")[..16];
    let reason = daemon.wait_for_event("blocks awaited")["reason"].to_string();
    assert!(reason.contains("blocks 10..20") && reason.contains(writer_id), "{reason}");
    eventually("the job says why it waits", || {
        collector.json("status")["jobs"][0]["error"].to_string().contains(writer_id)
    });

    sources.bring_the_writer_back();
    expect_lines(&local, 10..30);
    expect_lines(&remote, 10..30);
    assert!(daemon.events("blocks gone").is_empty());
}

#[test]
fn a_writer_that_dials_its_collector_is_waited_for_too() {
    let mut sources = Sources::new();
    let (collector, daemon) = sources.dialled_collector(0..10);
    let address = daemon.stop();

    sources.open_a_gap();
    collector.ok(&format!("peers add log {}", sources.mirror_daemon.address));
    let daemon = collector.daemon_at(&address);
    let follower = collector.follow("cat log --follow");
    daemon.wait_for_event("blocks awaited");
    sources.bring_the_writer_back();
    expect_lines(&follower, 0..30);
}

#[test]
fn a_cursor_stays_before_the_gap_without_a_daemon_or_a_subscription() {
    let (mut sources, reader) = (Sources::new(), Host::new());
    let cat = format!("cat {} --cursor reader", sources.link());
    assert!(reader.ok(&cat) == numbered(0..10).as_bytes());
    sources.open_a_gap();
    let output = reader.fails(&format!("{cat} --timeout 10s"), 1, "but the absent peer");
    assert!(output.stdout.is_empty());

    sources.bring_the_writer_back();
    assert!(reader.ok(&cat) == numbered(10..30).as_bytes());
}

#[test]
fn a_writer_that_stays_away_is_given_up() {
    let mut sources = Sources::new();
    let (collector, daemon) = sources.waiting_collector();
    collector.wait_for("log", "held_blocks", 20);
    sources.mirror_daemon.stop();
    daemon.wait_for_event("peer left");

    collector.configure("[network]\nabsent_peer_wait = '1s'");
    collector.ok("config reload");
    let output = collector.fails("cat log --cursor reader", 0, "blocks 10..20 are gone");
    assert!(output.stdout == numbered(20..30).as_bytes());
    assert_eq!(daemon.wait_for_event("blocks gone")["first"], 10);
}

#[test]
fn commands_that_are_each_shorter_than_the_wait_come_to_its_end() {
    let mut sources = Sources::new();
    let collector = sources.collector();
    collector.configure("[network]\nabsent_peer_wait = '12s'");
    sources.open_a_gap();
    let cat = &format!("cat {} --cursor reader --timeout 8s", sources.link());
    assert!(collector.fails(cat, 1, "but the absent peer").stdout.is_empty());
    eventually("the cursor passes the gap", || {
        collector.run(cat, b"").stdout == numbered(20..30).as_bytes()
    });
}

#[test]
fn a_follower_waits_for_a_writer_that_has_yet_to_dial_in() {
    let mut sources = Sources::new();
    let (collector, daemon) = sources.dialled_collector(5..10);
    sources.writer_daemon.take().unwrap().stop();
    daemon.wait_for_event("peer left");

    let follower = collector.follow("cat log --follow");
    collector.fails("cat log", 1, "this copy lacks block 0");
    sources.bring_the_writer_back();
    expect_lines(&follower, 0..10);
}

#[test]
fn a_peer_that_an_allowlist_keeps_out_is_not_waited_for() {
    let mut sources = Sources::new();
    let (collector, _daemon) = sources.waiting_collector();
    collector.ok(&format!("allow log {}", sources.mirror.text("id")));
    expect_lines(&collector.follow("cat log --cursor reader --follow"), 20..30);
}

#[test]
fn a_peer_that_has_never_answered_is_not_waited_for() {
    let mut sources = Sources::new();
    sources.open_a_gap();
    let late = Host::new();
    late.configure("[network]\nabsent_peer_wait = '1h'");
    let _daemon = late.daemon();
    late.ok(&format!("subscribe {} --name log", sources.link()));
    expect_lines(&late.follow("cat log --follow"), 20..30);
}
