//! A home on a real, small file system that has no free block.

use std::fs::{self, File, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;

use super::namespace::Mounts;
use crate::harness::*;
use crate::logs::numbered;
use crate::running::Running;

const TMPFS: &str = "mount -t tmpfs -o size=16m none home";
const EXT4: &str = "truncate -s 24M image; mkfs.ext4 -q -b 4096 image; mount -o loop image home";
/// Root fills the blocks that ext4 reserves too, and the node runs as the home's owner.
const EXT4_OF_A_USER: &str = "truncate -s 24M image; mkfs.ext4 -q -b 4096 image
    mount -o loop image home; chown 61001:61001 home";

const SIZE: usize = 4 << 20;

struct SmallDisk {
    mounts: Mounts,
    host: Host,
}

impl SmallDisk {
    fn new(mount: &str) -> Self {
        // Another user may not be let into the folder of the build.
        let mut host = Host::inside(&std::env::temp_dir());
        fs::set_permissions(host.path(""), Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(host.home()).unwrap();
        Self { mounts: Mounts::enter(&mut host, mount), host }
    }

    fn fill(&self) {
        let path = self.mounts.outside(&self.host.home().join("filler"));
        let mut filler = File::options().append(true).create(true).open(path).unwrap();
        // ext4 gives back a few blocks when it writes a file out.
        for size in [1 << 20, 4096, 4096, 4096] {
            while filler.write_all(&vec![0; size]).is_ok() {}
            rustix::fs::syncfs(&filler).unwrap();
        }
        assert_eq!(rustix::fs::fstatvfs(&filler).unwrap().f_bavail, 0);
    }

    fn free_bytes(&self) -> usize {
        let home = File::open(self.mounts.outside(&self.host.home())).unwrap();
        rustix::fs::syncfs(&home).unwrap();
        let disk = rustix::fs::fstatvfs(&home).unwrap();
        (disk.f_bfree * disk.f_frsize) as usize
    }

    /// Makes the feed's record large.
    fn allow_many(&self, feed: &str, count: usize) {
        let identities: Vec<_> = (0..count).map(|_| Host::new().text("id")).collect();
        self.host.ok(&format!("allow {feed} {}", identities.join(" ")));
    }

    /// Runs `line` without a free block, and returns how many bytes that has freed.
    #[track_caller]
    fn when_full(&self, line: &str) -> usize {
        self.fill();
        let before = self.free_bytes();
        self.host.ok(line);
        self.free_bytes().saturating_sub(before)
    }
}

#[test]
#[ignore = "needs root"]
fn a_daemon_starts_and_serves() {
    for mount in [TMPFS, EXT4, EXT4_OF_A_USER] {
        let (disk, content) = (SmallDisk::new(mount), random_bytes(1, SIZE));
        let key = disk.host.text("create log");
        disk.host.append("log", &content);
        // The first start follows a clean exit, and the second a kill.
        for _ in 0..2 {
            disk.fill();
            let daemon = disk.host.daemon();
            assert!(Host::new().ok(&format!("cat {}", daemon.link(&key))) == content);
            disk.host.fails_on("append log", &content, 1, "No space left");
            daemon.kill();
        }
        disk.fill();
        disk.host.daemon().stop();
        assert!(disk.host.ok("cat log") == content);
    }
}

#[test]
#[ignore = "needs root"]
fn every_command_that_frees_space_or_stops_a_download_works() {
    let content = random_bytes(2, SIZE);
    let (writer, key) = Host::with_feed(&content);
    let source = writer.daemon();
    for mount in [TMPFS, EXT4, EXT4_OF_A_USER] {
        for with_daemon in [false, true] {
            let disk = SmallDisk::new(mount);
            let host = &disk.host;
            host.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
            let daemon = with_daemon.then(|| host.daemon());

            disk.when_full("subscribe log --sparse");
            disk.when_full(&format!("peers remove log {}", source.address));
            assert!(disk.when_full("clear log --blocks ..256") > SIZE / 5);
            assert!(disk.when_full("clear log --blocks 256..512") > SIZE / 5);
            disk.when_full("unsubscribe log");
            daemon.map(Daemon::kill);

            let info = host.json("info log");
            assert!(info["subscribed"] == false && info["held_blocks"] == 512, "{info}");
            assert!(host.ok("cat log --blocks 512..") == content[SIZE / 2..]);
            assert_eq!(host.json("verify log")["intact"], true);
            let _daemon = with_daemon.then(|| host.daemon());
            assert!(disk.when_full("remove log") > SIZE / 3);
            assert_eq!(host.text("list --json"), "[]");
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_download_that_has_filled_the_disk_can_be_stopped_and_cleared() {
    let (writer, key) = Host::with_feed(&random_bytes(3, 32 << 20));
    let source = writer.daemon();
    for mount in [TMPFS, EXT4] {
        let disk = SmallDisk::new(mount);
        let (host, daemon) = (&disk.host, disk.host.daemon());
        host.ok(&format!("subscribe {} --name log", source.link(&key)));
        daemon.wait_for_event("feed paused");
        disk.when_full("subscribe log --blocks 8000..");
        host.ok("clear log --blocks ..8000");
        host.wait_for("log", "held", serde_json::json!(["8000..8192"]));
        host.wait_for("log", "problem", serde_json::Value::Null);
        assert_eq!(host.json("verify log")["intact"], true);
    }
}

#[test]
#[ignore = "needs root"]
fn a_small_record_does_not_use_up_the_spare_that_a_large_one_needs() {
    let disk = SmallDisk::new(TMPFS);
    disk.host.ok("create small");
    disk.host.ok("create large");
    disk.host.append("large", &random_bytes(4, SIZE));
    disk.allow_many("large", 70);
    disk.when_full("rename small other");
    assert!(disk.when_full("clear large --blocks ..512 --force") > SIZE / 3);
}

/// The released version made no spare.
#[test]
#[ignore = "needs root"]
fn a_home_that_was_full_before_it_had_a_spare_can_be_cleared() {
    let disk = SmallDisk::new(EXT4);
    disk.host.ok("create log");
    disk.host.append("log", &random_bytes(4, SIZE));
    disk.allow_many("log", 10);
    fs::remove_file(disk.mounts.outside(&disk.host.home().join("spare"))).unwrap();
    assert!(disk.when_full("clear log --blocks ..512 --force") > SIZE / 3);
    assert_eq!(disk.host.json("verify log")["verified_blocks"], 512);
}

#[test]
#[ignore = "needs root"]
fn where_holes_cannot_be_punched_clear_changes_nothing() {
    let disk = SmallDisk::new("mount -t ramfs none home");
    disk.host.ok("create log");
    disk.host.append("log", &random_bytes(5, 10 * 4096));
    let before = disk.host.json("info log");
    disk.host.fails("clear log --blocks ..5 --force", 1, "not supported");
    assert_eq!(disk.host.json("info log"), before);
}

#[test]
#[ignore = "needs root"]
fn lines_wait_for_room_and_a_retention_makes_it() {
    for mount in [TMPFS, EXT4] {
        let disk = SmallDisk::new(mount);
        let (host, lines) = (&disk.host, numbered(0..30_000));
        host.ok("create log");
        host.feed("append log --lines", lines.as_bytes());
        let _daemon = host.daemon();
        disk.fill();

        let (piped, shipped) = (numbered(30_000..31_000), numbered(31_000..32_000));
        fs::write(host.path("app.log"), &shipped).unwrap();
        let ship = format!("ship log {}", host.path("app.log").display());
        let ship = Running::piped(host.command(&ship));
        let mut append = Running::piped(host.command("append log --lines"));
        append.stdin().write_all(piped.as_bytes()).unwrap();
        [&ship, &append].iter().for_each(|command| command.wait_until_it_says("No space left"));

        host.ok("retain log --size 1MiB");
        append.ends_with(0, "trying again");
        host.wait_for("log", "length", 32_000);
        let newest = String::from_utf8(host.ok("cat log -n 2000")).unwrap();
        let mut newest: Vec<_> = newest.split_inclusive('\n').collect();
        newest.sort_unstable();
        assert!(newest.concat() == piped + &shipped);
    }
}

#[test]
#[ignore = "needs root"]
fn a_watch_outlasts_a_disk_that_is_full_for_longer_than_a_read_waits() {
    let (writer, disk) = (Host::new(), SmallDisk::new(TMPFS));
    let (key, host) = (writer.text("create map --kind kv"), &disk.host);
    writer.ok("kv put map small x");
    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --name map --wait", source.link(&key)));
    let watcher = host.follow("kv watch map --at 0");
    assert_eq!(watcher.line(), "put small");
    writer.ok("wait map --replicas 1");

    disk.fill();
    // This is too large to be pushed, so the head comes alone, and needs no new disk block.
    writer.ok(&format!("kv put map large {}", "x".repeat(100_000)));
    host.wait_for("map", "length", writer.json("info map")["length"].clone());
    daemon.wait_for_event("feed paused");
    host.fails("kv diff map 1 2 --timeout 32s", 1, "the feed is paused");
    fs::remove_file(disk.mounts.outside(&host.home().join("filler"))).unwrap();
    assert_eq!(watcher.line(), "put large");
}

#[test]
#[ignore = "needs root"]
fn a_watch_that_waits_for_room_lets_older_versions_be_pruned() {
    let (writer, disk) = (Host::new(), SmallDisk::new(TMPFS));
    let (key, host) = (writer.text("create map --kind kv"), &disk.host);
    for seed in 0..30 {
        writer.ok(&format!("kv put map old {}", hex::encode(random_bytes(seed, 40_000))));
    }
    let source = writer.daemon();
    host.ok(&format!("subscribe {} --name map --wait", source.link(&key)));

    // The head is stored while there is room, and its blocks are not.
    writer.ok(&format!("kv put map large {}", "x".repeat(20_000)));
    host.ok(&format!("info {}", source.link(&key)));
    disk.fill();
    let daemon = host.daemon();
    daemon.wait_for_event("feed paused");
    let watcher = host.follow("kv watch map --at 30");
    host.fails("kv diff map 30 31 --timeout 2s", 1, "the feed is paused");
    host.ok("retain map --versions 2");
    assert_eq!(watcher.line(), "put large");
}

#[test]
#[ignore = "needs root"]
fn a_pipe_that_starts_on_a_paused_feed_waits_for_room() {
    let disk = SmallDisk::new(TMPFS);
    let host = &disk.host;
    host.ok("create log");
    host.feed("append log --lines", numbered(0..1).as_bytes());
    let daemon = host.daemon();
    disk.fill();
    // This fits into the disk blocks that the files have, and its checkpoint does not.
    host.append("log", numbered(1..2).as_bytes());
    daemon.wait_for_event("feed paused");
    host.fails("append log", 1, "No space left");

    let mut append = Running::piped(host.command("append log --lines"));
    append.stdin().write_all(numbered(2..1000).as_bytes()).unwrap();
    append.wait_until_it_says("No space left");
    fs::remove_file(disk.mounts.outside(&host.home().join("filler"))).unwrap();
    append.ends_with(0, "trying again");
    assert!(host.ok("cat log") == numbered(0..1000).as_bytes());
}
