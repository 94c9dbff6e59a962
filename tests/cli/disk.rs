//! Kills, full disks, rot and tight limits, with real files.

use std::fs;
use std::io::Write;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use feedmesh::{Config, FeedKind, HashKind, Node};
use rustix::process::{Resource, Rlimit, prlimit};

use crate::harness::*;

/// A record that says which append it is and how long it should be.
fn record(number: usize) -> Vec<u8> {
    let padding =
        [10, 5000, 1_500_000][number * 7 % 13 % 3 * usize::from(number.is_multiple_of(4))];
    format!("{number} {padding} {}\n", "x".repeat(padding)).into_bytes()
}

/// The numbers of the records in `content`, each of which must be whole.
fn numbers(content: &[u8]) -> Vec<usize> {
    let lines = content.split_inclusive(|&byte| byte == b'\n');
    let number = |line: &[u8]| {
        String::from_utf8_lossy(line.split(|&byte| byte == b' ').next().unwrap()).parse().unwrap()
    };
    lines
        .map(|line| (number(line), line))
        .inspect(|(number, line)| assert!(record(*number) == *line))
        .map(|(number, _)| number)
        .collect()
}

/// Kills the writer or its mirror while appends go on. `FEEDMESH_KILLS` sets how often.
#[test]
fn kills_lose_no_acknowledged_append() {
    let kills = std::env::var("FEEDMESH_KILLS").map_or(200, |kills| kills.parse().unwrap());
    let (writer, mirror) = (Host::new(), Host::new());
    let key = writer.text("create log");
    let (mut source, mut follower) = (writer.daemon(), mirror.daemon());
    mirror.ok(&format!("subscribe {} --name log", source.link(&key)));
    let (mut rng, mut acknowledged, mut next) = (fastrand::Rng::with_seed(1), Vec::new(), 0);
    for kill in 0..kills {
        let is_killed = AtomicBool::new(false);
        let address = std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_killed.load(SeqCst) {
                    acknowledged.extend(
                        writer.run("append log", &record(next)).status.success().then_some(next),
                    );
                    next += 1;
                }
            });
            // The pause picks the moment of the kill. Nothing is awaited by it.
            std::thread::sleep(Duration::from_micros(rng.u64(..60_000)));
            is_killed.store(true, SeqCst);
            source.kill()
        });
        source = writer.daemon_at(&address);
        if kill % 4 == 0 {
            follower = mirror.daemon_at(&follower.kill());
        }
    }
    let content = writer.ok("cat log");
    let stored = numbers(&content);
    println!(
        "{kills} kills: {} of {next} appends acknowledged, {} stored",
        acknowledged.len(),
        stored.len()
    );
    assert!(stored.is_sorted() && acknowledged.iter().all(|number| stored.contains(number)));
    assert!(acknowledged.len() < next && !acknowledged.is_empty(), "some kills must hit an append");
    mirror.ok("subscribe log --wait");
    assert!(mirror.ok("cat log") == content);
    [writer, mirror].iter().for_each(|host| _ = host.ok("verify log"));
}

#[test]
fn parallel_appends_all_land_each_whole() {
    for with_daemon in [false, true] {
        let host = Host::new();
        host.ok("create log");
        let _daemon = with_daemon.then(|| host.daemon());
        std::thread::scope(|scope| {
            let host = &host;
            (0..24).for_each(|number| _ = scope.spawn(move || host.append("log", &record(number))));
        });
        let mut stored = numbers(&host.ok("cat log"));
        stored.sort_unstable();
        assert_eq!(stored, (0..24).collect::<Vec<_>>());
    }
}

/// The limit on a file's size stands in for a full disk, since a test can lift it again.
#[test]
fn without_room_an_append_fails_and_a_replica_pauses_until_there_is() {
    let content = random_bytes(1, 3 << 20);
    let ((writer, key), mut host) = (Host::with_feed(&content), Host::new());
    host.prelude = "ulimit -S -f 512";
    host.ok("create mine");
    host.fails_on("append mine", &content, 1, "cannot write the data file: File too large");
    assert_eq!(host.json("info mine")["length"], 0);

    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --name log", source.link(&key)));
    assert!(
        daemon.wait_for_event("feed paused")["reason"].as_str().unwrap().contains("File too large")
    );
    assert!(host.json("status")["problems"][0]["problem"].as_str().unwrap().starts_with("paused"));
    host.fails("subscribe log --wait --timeout 2500ms", 1, "the feed is paused");

    prlimit(Some(daemon.process.pid()), Resource::Fsize, Rlimit { current: None, maximum: None })
        .unwrap();
    host.wait_for("log", "held_blocks", 768);
    assert!(host.ok("cat log") == content);
    // Once at first, once for the second `subscribe`, and once with room.
    assert!(host.json("peers")[0]["bytes_received"].as_u64().unwrap() < 10 << 20);
}

#[test]
fn a_server_with_rot_stops_offering_the_block_and_heals_from_a_peer() {
    let content = random_bytes(2, 1 << 20);
    let ((writer, key), mirror, reader) = (Host::with_feed(&content), Host::new(), Host::new());
    let source = writer.daemon();
    mirror.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
    let address = source.stop();
    flip_byte(&mirror.feed_file(&key, "data"), 100 * 4096);

    let (server, client) = (mirror.daemon(), reader.daemon());
    reader.ok(&format!("subscribe {} --name log", server.link(&key)));
    assert_eq!(client.wait_for_event("proof rejected")["peer"], mirror.text("id")[..16]);
    assert_eq!(server.wait_for_event("damaged blocks dropped")["first"], 100);
    reader.wait_for("log", "held_blocks", 255);

    let _source = writer.daemon_at(&address);
    reader.wait_for("log", "held_blocks", 256);
    assert!(reader.ok("cat log") == content && client.events("proof rejected").len() == 1);
}

#[test]
fn verify_finds_rot_and_repair_fetches_the_blocks_again() {
    let content = random_bytes(3, 1 << 20);
    let ((writer, key), mirror) = (Host::with_feed(&content), Host::new());
    let source = writer.daemon();
    mirror.ok(&format!("subscribe {} --wait", source.link(&key)));
    source.stop();
    let peer = mirror.daemon();
    flip_byte(&writer.feed_file(&key, "data"), 5000);
    flip_byte(&writer.feed_file(&key, "tree"), 32 + 40 * 301);
    flip_byte(&writer.feed_file(&key, "signatures"), 32 + 64 * 255);
    assert_eq!(writer.fails("cat log", 3, "do not match their signed hashes").stdout, b"");

    let found: serde_json::Value =
        serde_json::from_slice(&writer.fails("verify log --json", 3, "--repair").stdout).unwrap();
    assert_eq!(
        [&found["first_damaged_block"], &found["damaged_nodes"], &found["damaged_signatures"]],
        [1, 1, 1]
    );
    writer.fails("verify log --repair", 3, "use --peer");
    assert!(writer.fails("cat log", 3, "block 1 was damaged").stdout == content[..4096]);
    assert_eq!(
        writer.json(&format!("verify log --repair --peer {}", peer.address))["repaired_blocks"],
        1
    );
    assert!(writer.json("verify log")["intact"] == true && writer.ok("cat log") == content);
}

#[test]
fn a_damaged_feed_is_reported_and_left_alone_while_the_others_run() {
    let (host, healthy) = Host::with_feed(b"healthy");
    let keys = ["truncated", "missing", "foreign", "unreadable"].map(|name| {
        let key = host.text(&format!("create {name}"));
        host.append(name, &[1; 10_000]);
        key
    });
    fs::write(host.feed_file(&keys[0], "data"), [1; 5000]).unwrap();
    fs::remove_file(host.feed_file(&keys[1], "signatures")).unwrap();
    fs::copy(host.feed_file(&healthy, "key"), host.feed_file(&keys[2], "key")).unwrap();
    fs::write(host.feed_file(&keys[3], "feed.json"), "{").unwrap();
    let before = snapshot(&host.home().join("feeds"));

    let daemon = host.daemon();
    assert_eq!(
        (
            daemon.events("cannot open feed").len(),
            host.json("status")["problems"].as_array().unwrap().len()
        ),
        (4, 4)
    );
    for (key, cause) in keys.iter().zip([
        "data file is truncated",
        "signatures file is missing",
        "another feed",
        "feed.json",
    ]) {
        host.fails(&format!("append {key}"), 1, cause);
    }
    assert_eq!(Host::new().ok(&format!("cat {}", daemon.link(&healthy))), b"healthy");
    daemon.stop();
    assert!(snapshot(&host.home().join("feeds")) == before);
    host.ok("remove missing --force");
}

#[test]
fn a_secret_key_of_another_feed_is_refused() {
    let (host, key) = Host::with_feed(b"kept");
    fs::copy(
        host.feed_file(&host.text("create other"), "secret_key"),
        host.feed_file(&key, "secret_key"),
    )
    .unwrap();
    host.fails("append log", 1, "secret_key file does not belong");
    assert_eq!(host.ok("cat log"), b"kept");
}

#[tokio::test]
async fn two_thousand_feeds_replicate_with_128_descriptors() {
    let (mut writer, mut mirror) = (Host::new(), Host::new());
    let node = Node::open(writer.home(), Config::default()).await.unwrap();
    let creations = (0..2000).map(|index| {
        let node = node.clone();
        async move {
            let feed = node
                .create(&format!("feed{index}"), FeedKind::Log, HashKind::Sha256)
                .await
                .unwrap();
            feed.append([format!("block of {index}")]).await.unwrap();
            feed.key()
        }
    });
    let keys = creations.collect::<tokio::task::JoinSet<_>>().join_all().await;
    node.shutdown().await.unwrap();

    (writer.prelude, mirror.prelude) = ("ulimit -n 128", "ulimit -n 128");
    let source = writer.daemon();
    let tables: String =
        keys.iter().map(|key| format!("[[subscription]]\nfeed = '{key}'\n")).collect();
    mirror.configure(&format!("peers = ['{}']\n{tables}", source.address));
    let _daemon = mirror.daemon();
    eventually("all feeds arrive", || {
        mirror
            .json("list")
            .as_array()
            .unwrap()
            .iter()
            .filter(|feed| feed["held_blocks"] == 1)
            .count()
            == 2000
    });
    assert_eq!(mirror.json("peers").as_array().unwrap().len(), 1);
}

#[test]
fn the_input_may_be_far_larger_than_the_memory_allowed() {
    let mut host = Host::new();
    host.prelude = "ulimit -d 98304";
    host.ok("create log");
    let (mut append, mut input) = host.spawn("append log");
    (0..512).for_each(|_| input.write_all(&[7; 1 << 20]).unwrap());
    drop(input);
    assert!(append.0.wait().unwrap().success());
    assert_eq!(host.json("verify log")["verified_blocks"], 131_072);
}

/// On a full disk, `clear` frees the bytes before the bitfield can record their loss.
#[test]
fn a_clear_that_was_cut_off_is_finished_before_anything_is_read() {
    let content = random_bytes(5, 10 * 4096);
    let (host, key) = Host::with_feed(&content);
    let path = host.feed_file(&key, "feed.json");
    let mut record: serde_json::Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    record["cleared"] = serde_json::json!([{"start": 0, "end": 4}]);
    record["clearing"] = record["cleared"].clone();
    fs::write(&path, record.to_string()).unwrap();
    fs::write(host.feed_file(&key, "data"), [&[0; 4 * 4096], &content[4 * 4096..]].concat())
        .unwrap();

    assert_eq!(host.json("info log")["held"], serde_json::json!(["4..10"]));
    assert_eq!(host.json("verify log")["intact"], true);
    assert!(!fs::read_to_string(&path).unwrap().contains("clearing"));
}

#[test]
fn a_command_that_fails_halfway_has_changed_nothing() {
    let (mut host, key) = Host::with_feed(&random_bytes(6, 1 << 20));
    let (other, _) = Host::with_feed(&random_bytes(7, 1 << 20));
    other.ok(&format!("export log {}", host.path("exported").display()));
    host.ok("create map --kind kv");
    host.ok("create site --kind folder");
    fs::create_dir(host.path("site")).unwrap();
    fs::write(host.path("site/large"), random_bytes(8, 1 << 20)).unwrap();
    let before = (host.json("list"), snapshot(&host.home().join("feeds").join(&key)));

    host.prelude = "ulimit -S -f 512";
    for line in [
        "import exported --name imported",
        "export log backups/today",
        "prove log --blocks 0.. -o proof",
        "append log site/large",
        "folder commit site site",
    ] {
        host.fails(line, 1, "File too large");
    }
    host.fails_on("kv put map key", &random_bytes(9, 1 << 20), 1, "File too large");
    host.fails_on("kv load map -", b"{\"key\": \"a\", \"value\": \"b\"}\nbad", 1, "line 2");
    host.fails("subscribe log --name map --max-size 1MB", 1, "exists already");

    assert!(before == (host.json("list"), snapshot(&host.home().join("feeds").join(&key))));
    assert!(!host.path("backups").exists() && !host.path("proof").exists());
}
