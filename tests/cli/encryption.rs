//! Encrypted feeds, their read keys, and blind mirrors.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use memchr::memmem;
use serde_json::json;

use crate::harness::*;

const MISSING: &str = "its read key is missing";

/// Lines of many lengths.
fn lines(numbers: std::ops::Range<usize>) -> Vec<u8> {
    numbers
        .flat_map(|n| format!("confidential {n} {}\n", "x".repeat(n * n % 97)).into_bytes())
        .collect()
}

fn read_key(link: &str) -> &str {
    link.split_once("read=").unwrap().1
}

/// The link with its read key, at another daemon.
fn at(daemon: &Daemon, link: &str) -> String {
    format!("{}&read={}", daemon.link(&link["feedmesh://".len()..][..64]), read_key(link))
}

#[track_caller]
fn assert_nowhere(folder: &Path, secret: &str) {
    let raw = hex::decode(secret).unwrap_or(secret.into());
    for (path, content) in snapshot(folder) {
        let all = [path.as_os_str().as_encoded_bytes(), &content].concat();
        let is_there = |needle: &[u8]| memmem::find(&all, needle).is_some();
        assert!(!is_there(secret.as_bytes()) && !is_there(&raw), "{}", path.display());
    }
}

#[test]
fn every_kind_is_restored_through_a_mirror_that_learns_nothing() {
    let (writer, mirror, reader, log) = (Host::new(), Host::new(), Host::new(), lines(0..5000));
    let (writing, mirroring) = (writer.daemon(), mirror.daemon());
    let key = writer.text("create log --encrypt");
    writer.feed("append log --lines", &log);
    writer.ok("create map --encrypt --kind kv");
    writer.ok("kv put map confidential-key confidential-value");
    writer.ok("create tree --encrypt --kind folder");
    fs::create_dir_all(writer.path("dir/confidential-dir")).unwrap();
    let mut large = random_bytes(1, 1 << 20);
    for version in 0..2 {
        large[500_000] = version;
        fs::write(writer.path("dir/confidential-dir/confidential-name"), &large).unwrap();
        fs::write(writer.path("dir/small"), &log[..100]).unwrap();
        writer.ok("folder commit tree dir");
    }
    let stored = writer.json("info tree")["byte_length"].as_u64().unwrap();
    assert!(stored < 1_100_000, "the second version is a delta");

    let [log_link, map_link, tree_link] = ["log", "map", "tree"].map(|name| {
        let blind = writer.text(&format!("link {name} --blind"));
        assert!(!blind.contains("read="));
        let info = mirror.json(&format!("subscribe {blind} --name {name} --wait"));
        assert_eq!([&info["encrypted"], &info["blind"]], [true, true]);
        writer.ok(&format!("wait {name} --replicas 1"));
        at(&mirroring, &writer.text(&format!("link {name}")))
    });
    flip_byte(&mirror.feed_file(&key, "data"), 70_000);
    assert_eq!(mirror.json("verify log --repair")["repaired_blocks"], 1);
    for line in
        ["cat log", "cat log --follow", "kv get map a", "folder ls tree", "folder checkout tree x"]
    {
        assert!(mirror.fails(line, 1, MISSING).stdout.is_empty());
    }
    // A question would be answered in the clear.
    Host::new().fails(&format!("kv list {}", writer.text("link map --blind")), 1, MISSING);
    writing.stop();

    assert_eq!(reader.ok(&format!("cat {log_link} --bytes 123456..124000")), log[123_456..124_000]);
    assert!(reader.json(&format!("info {key}"))["held_blocks"].as_u64().unwrap() < 30);
    assert_eq!(reader.text(&format!("kv get {map_link} confidential-key")), "confidential-value");
    reader.ok(&format!("folder checkout {tree_link} copy"));
    assert!(fs::read(reader.path("copy/confidential-dir/confidential-name")).unwrap() == large);

    // A link that is only read with leaves its key in no home.
    assert!(mirror.ok(&format!("cat {log_link}")) == log);
    for secret in ["confidential", read_key(&log_link), read_key(&map_link), read_key(&tree_link)] {
        assert_nowhere(&mirror.path(""), secret);
    }
}

#[test]
fn any_range_of_bytes_reads_as_in_a_plain_feed() {
    let (writer, reader, mut content) = (Host::new(), Host::new(), lines(0..3000));
    let _daemon = writer.daemon();
    writer.ok("create log --encrypt");
    assert_eq!(writer.ok("cat log"), b"");
    writer.feed("append log --lines", &content);
    for (seed, chunk) in [(1, "1"), (2, "300KiB"), (3, "4KiB")] {
        let more = random_bytes(seed, if chunk == "1" { 2000 } else { 700_000 });
        writer.feed(&format!("append log --chunk-size {chunk}"), &more);
        content.extend(more);
    }
    let (link, end) = (writer.text("link log"), content.len());
    assert_eq!(writer.json("info log")["byte_length"], end);

    let mut rng = fastrand::Rng::with_seed(1);
    let random = (0..12).map(|_| {
        let start = rng.usize(..end);
        start..end.min(start + rng.usize(..60_000))
    });
    for (turn, bytes) in [0..1, end - 1..end, end..end].into_iter().chain(random).enumerate() {
        let flags = format!("--bytes {bytes:?}{}", [" --no-keep", ""][turn % 2]);
        assert!(reader.ok(&format!("cat {link} {flags}")) == content[bytes.clone()], "{flags}");
        assert!(writer.ok(&format!("cat log {flags}")) == content[bytes], "{flags}");
    }
    writer.fails(&format!("cat log --bytes 0..{}", end + 1), 1, &format!("which has {end} bytes"));
    assert!(reader.ok(&format!("cat {link}")) == content);
}

#[test]
fn a_log_is_followed_and_read_by_time_count_and_cursor() {
    let (writer, reader) = (Host::new(), Host::new());
    let _daemon = writer.daemon();
    writer.ok("create log --encrypt");
    let link = writer.text("link log");
    let by_block = reader.follow(&format!("cat {link} --follow"));
    let by_byte = writer.follow("cat log --follow --bytes 6..");
    writer.feed("append log --lines", b"one\ntwo\n");
    assert_eq!([by_block.line(), by_block.line(), by_byte.line()], ["one", "two", "o"]);
    writer.feed("append log --lines", b"three\n");
    assert_eq!([by_block.line(), by_byte.line()], ["three", "three"]);

    for flags in ["-n 9", "--since 1h", "--cursor mine", "--blocks 0..4"] {
        let output = writer.fails(&format!("cat log {flags}"), 0, "");
        assert_eq!((&output.stdout[..], &output.stderr[..]), (&b"one\ntwo\nthree\n"[..], &b""[..]));
    }
    assert_eq!(writer.ok("cat log --cursor mine"), b"");
    assert_eq!(writer.text("cat log -n 1 --format jsonl"), r#"{"index":3,"data":"three\n"}"#);
}

#[test]
fn a_wrong_read_key_is_named_and_a_right_one_is_kept_private() {
    let (writer, reader) = (Host::new(), Host::new());
    writer.configure("[metrics]\nlisten = '127.0.0.1:0'");
    let daemon = writer.daemon();
    let key = writer.text("create log --encrypt");
    writer.append("log", b"content");
    writer.ok("create other --encrypt");
    writer.ok("create plain");
    writer.fails("link plain --blind", 1, "not known to be encrypted");
    writer.fails("create old --kind folder --format 1 --encrypt", 2, "cannot be used with");
    let (link, blind) = (writer.text("link log"), writer.text("link log --blind"));
    let secret = read_key(&link);
    assert!(writer.text("link log --pin --peer elsewhere").ends_with(secret));

    let mut said = Vec::new();
    let typo = format!("{}{}", &secret[..63], if secret.ends_with('0') { 1 } else { 0 });
    for wrong in [&typo, &secret[..40], read_key(&writer.text("link other"))] {
        said.extend(reader.fails(&format!("subscribe {blind}&read={wrong}"), 2, "read key").stderr);
    }
    said.extend(reader.fails(&format!("cat {link}&peer=[ --follow"), 2, "invalid").stderr);
    said.extend(reader.fails(&format!("create {link}"), 2, "name").stderr);
    reader.fails(&format!("cat {blind}"), 1, MISSING);

    said.extend(reader.ok(&format!("subscribe {link} --name log --wait --json")));
    reader.ok(&format!("subscribe {blind} --wait"));
    assert_eq!(reader.text("cat log"), "content");
    for host in [&writer, &reader] {
        let file = fs::metadata(host.feed_file(&key, "read_key")).unwrap();
        assert_eq!(file.permissions().mode() & 0o777, 0o600);
        said.extend(
            ["list", "status", "doctor"]
                .map(|it| host.run(&format!("{it} --json"), b"").stdout)
                .concat(),
        );
    }
    said.extend(
        [daemon.log(), daemon.get("/metrics"), daemon.get("/status.json?feeds=9")].concat().bytes(),
    );
    assert!(!String::from_utf8(said).unwrap().contains(&secret[..8]));

    for host in [&writer, &reader] {
        fs::write(host.feed_file(&key, "read_key"), "rotten").unwrap();
    }
    reader.fails("cat log", 1, "does not hold this feed's read key");
    reader.ok(&format!("subscribe {link}"));
    daemon.stop();
    writer.append("log", b" and more");
    assert_eq!([reader.text("cat log"), writer.text("cat log")], ["content", "content and more"]);
    assert_nowhere(&writer.home(), "and more");
}

#[test]
fn a_blind_mirror_expires_a_log_and_still_tells_that_it_is_encrypted() {
    let (writer, mirror, late, log) = (Host::new(), Host::new(), Host::new(), lines(0..30_000));
    let (writing, mirroring) = (writer.daemon(), mirror.daemon());
    let key = writer.text("create log --encrypt");
    writer.feed("append log --lines", &log);
    let link = at(&mirroring, &writer.text("link log"));
    mirror.ok(&format!("subscribe {} --name log --wait", writer.text("link log --blind")));
    writing.stop();
    let start = mirror.json("retain log --size 1MiB")["start"].as_u64().unwrap() as usize;
    assert!(start > 20_000, "{start}");

    let kept = lines(start - 1..30_000);
    Host::new().fails(&format!("cat {}", mirroring.link(&key)), 1, MISSING);
    Host::new().fails(&format!("cat {link} --bytes 10..20"), 1, "are gone");
    let first = log.len() - kept.len();
    assert_eq!(Host::new().ok(&format!("cat {link} --bytes {first}..{}", first + 9)), kept[..9]);
    assert_eq!(late.json(&format!("subscribe {link} --name log --wait"))["start"], start);
    assert!(late.ok("cat log") == kept && late.ok("cat log --since 1h") == kept);

    flip_byte(&mirror.feed_file(&key, "data"), 3);
    assert_eq!(mirror.json("verify log --repair")["repaired_blocks"], 1);
    mirror.ok("verify log");
    // A reader that rejects the header has its server look at it.
    flip_byte(&mirror.feed_file(&key, "data"), 15);
    Host::new().ok(&format!("cat {link} -n 1"));
    mirroring.wait_for_event("damaged blocks dropped");
    eventually("the header is back", || {
        Host::new().run(&format!("cat {} -n 1", mirroring.link(&key)), b"").status.code() == Some(1)
    });
    Host::new().fails(&format!("cat {} -n 1", mirroring.link(&key)), 1, MISSING);
}

#[test]
fn the_import_of_an_expired_log_has_the_same_start() {
    let (writer, restored, mirror) = (Host::new(), Host::new(), Host::new());
    writer.ok("create log --encrypt");
    writer.feed("append log --lines", &lines(0..5000));
    let start = writer.json("retain log --size 256KiB")["start"].clone();
    writer.ok("export log copy --with-secret");
    restored.ok(&format!("import {} --name log", writer.path("copy").display()));
    let _daemon = restored.daemon();
    let link = restored.text("link log --blind");
    assert_eq!(mirror.json(&format!("subscribe {link} --wait"))["start"], start);
}

/// Passes one client's packets to `server` and back, a while later. Returns its address.
fn distant(server: &str) -> String {
    let (socket, server) = (UdpSocket::bind("127.0.0.1:0").unwrap(), server.parse().unwrap());
    let address = socket.local_addr().unwrap().to_string();
    socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    std::thread::spawn(move || {
        let (mut packet, mut client) = ([0; 65536], server);
        while let Ok((length, from)) = socket.recv_from(&mut packet) {
            client = if from == server { client } else { from };
            let (socket, packet) = (socket.try_clone().unwrap(), packet[..length].to_vec());
            std::thread::spawn(move || {
                std::thread::sleep(Duration::from_millis(50));
                socket.send_to(&packet, if from == server { client } else { server })
            });
        }
    });
    address
}

#[test]
fn a_restored_writer_whose_start_has_expired_hears_its_distant_mirror() {
    let (writer, mirror) = (Host::new(), Host::new());
    let key = writer.text("create log --encrypt");
    writer.feed("append log --lines", &lines(0..5000));
    writer.ok("retain log --size 256KiB");
    let restored = writer.duplicate();
    writer.feed("append log --lines", b"after the backup\n");
    let (writing, mirroring) = (writer.daemon(), mirror.daemon());
    mirror.ok(&format!("subscribe {} --wait", writing.link(&key)));
    writing.stop();

    restored.ok(&format!("peers add log {}", distant(&mirroring.address)));
    restored.feed("append log --lines", b"after the restore\n");
    assert_eq!(restored.text("cat log -n 2"), "after the backup\nafter the restore");
}

#[test]
fn a_blind_mirror_does_without_pruned_versions_and_refuses_to_prune() {
    let (writer, mirror, reader) = (Host::new(), Host::new(), Host::new());
    let (writing, mirroring) = (writer.daemon(), mirror.daemon());
    writer.ok("create tree --kind folder --encrypt");
    fs::create_dir(writer.path("dir")).unwrap();
    fs::write(writer.path("dir/stays"), "from the first version").unwrap();
    for version in 1..=4 {
        fs::write(writer.path("dir/changes"), random_bytes(version, 200_000)).unwrap();
        writer.ok("folder commit tree dir");
    }
    assert_eq!(writer.json("retain tree --versions 1")["pruned_before"], 4);
    let link = at(&mirroring, &writer.text("link tree"));

    let subscribe = format!("subscribe {} --name tree --wait", writer.text("link tree --blind"));
    assert!(mirror.warnings(&subscribe).contains("cannot tell whether a version needs them"));
    writer.ok("wait tree --replicas 1");
    eventually("the mirror is up to date", || mirror.run("doctor tree", b"").status.success());
    mirror.fails("retain tree --versions 1", 1, "without the read key");
    writing.stop();
    reader.ok(&format!("subscribe {link} --name tree --wait"));
    reader.ok("folder checkout tree copy");
    assert_eq!(fs::read(reader.path("copy/stays")).unwrap(), b"from the first version");
    assert!(fs::read(reader.path("copy/changes")).unwrap() == random_bytes(4, 200_000));
}

#[test]
fn confirmed_versions_are_restored_from_a_mirror_with_gaps() {
    let (writer, mirror) = (Host::new(), Host::new());
    writer.ok("create tree --kind folder --encrypt");
    fs::create_dir(writer.path("dir")).unwrap();
    let commit = |version| {
        fs::write(writer.path("dir/file"), random_bytes(version, 200_000)).unwrap();
        writer.ok("folder commit tree dir");
    };
    let _writing = writer.daemon();
    let subscribe = format!("subscribe {} --name tree --wait", writer.text("link tree --blind"));
    for version in 1..=7 {
        commit(version);
        // The mirror is away while versions 3 to 5 come and are pruned, and gets a part of 7.
        match version {
            2 => _ = mirror.ok(&subscribe),
            6 => _ = [writer.ok("retain tree --versions 1"), mirror.ok(&subscribe)],
            7 => {
                let length = writer.json("info tree")["length"].as_u64().unwrap();
                mirror.ok(&format!("{subscribe} --blocks {}..{}", length - 5, length - 3));
            }
            _ => {}
        }
    }
    mirror.ok("unsubscribe tree");
    let mirroring = mirror.daemon();
    let link = at(&mirroring, &writer.text("link tree"));

    Host::new().fails(&format!("folder checkout {link} copy --timeout 2s"), 1, "try `--at 6`");
    for version in [6, 2, 1] {
        let reader = Host::new();
        reader.ok(&format!("folder checkout {link} copy --at {version}"));
        assert!(fs::read(reader.path("copy/file")).unwrap() == random_bytes(version, 200_000));
    }
    let cat = Host::new().ok(&format!("folder cat {link} file --at 2"));
    assert!(cat == random_bytes(2, 200_000));
    Host::new().fails(&format!("folder checkout {link} copy --at 4"), 1, "pruned");
}

#[test]
fn a_version_is_restored_past_one_that_never_arrived() {
    let (writer, mirror, reader) = (Host::new(), Host::new(), Host::new());
    let _writing = writer.daemon();
    writer.ok("create map --kind kv --encrypt");
    let subscribe = format!("subscribe {} --name map --wait", writer.text("link map --blind"));
    for version in 1..=6 {
        let before = writer.json("info map")["length"].clone();
        writer.ok(&format!("kv put map key{version} value{version}"));
        if version != 4 {
            mirror.ok(&format!("{subscribe} --blocks {before}.."));
        }
    }
    mirror.ok("unsubscribe map");
    let mirroring = mirror.daemon();
    let link = at(&mirroring, &writer.text("link map"));
    assert_eq!(reader.text(&format!("kv get {link} key3 --at 3")), "value3");
    Host::new().fails(&format!("kv get {link} key4 --timeout 2s"), 1, "try `--at 3`");
}

#[test]
fn proofs_and_exports_need_the_read_key() {
    let (writer, blind, restored) = (Host::new(), Host::new(), Host::new());
    let key = writer.text("create log --encrypt");
    writer.feed("append log --lines", b"confidential one\nconfidential two\n");
    let map = writer.text("create map --kind kv --encrypt");
    writer.ok("kv put map a first");
    writer.ok("kv put map a second");
    let (link, map_link) = (writer.text("link log"), writer.text("link map"));

    writer.ok("kv prove map a --at 1 -o value.proof");
    assert_eq!(writer.text(&format!("check-proof value.proof --key {map_link}")), "first");
    writer.fails(&format!("check-proof value.proof --key {map}"), 1, MISSING);

    assert!(writer.warnings("export log copy").contains("has no read key"));
    assert_nowhere(&writer.path("copy"), "confidential");
    assert_nowhere(&writer.path("copy"), read_key(&link));
    let imported = blind.json(&format!("import {} --name log", writer.path("copy").display()));
    assert_eq!([&imported["kind"], &imported["blind"]], [&json!("log"), &json!(true)]);
    blind.ok("prove log --blocks 2..3 -o line.proof");
    let checked = blind.fails(&format!("check-proof line.proof --key {link}"), 0, "bytes 17..34");
    assert_eq!(checked.stdout, b"confidential two\n");
    assert!(
        blind.fails(&format!("check-proof line.proof --key {key}"), 1, MISSING).stdout.is_empty()
    );

    writer.ok("export log whole --with-secret");
    restored.ok(&format!("import {} --name log", writer.path("whole").display()));
    restored.append("log", b"confidential three");
    assert_eq!(
        restored.text(&format!("cat {key}?read={} -n 1", read_key(&link))),
        "confidential three"
    );
    assert_nowhere(&restored.home(), "confidential");
}

#[test]
fn the_config_creates_feeds_encrypted_and_ships_to_no_plain_one() {
    let (writer, reader) = (Host::new(), Host::new());
    fs::create_dir(writer.path("dir")).unwrap();
    fs::write(writer.path("dir/app.log"), "confidential\n").unwrap();
    writer.ok("create plain");
    let ship = |name| {
        format!(
            "[[ship]]\nname = '{name}'\nfile = {:?}\nencrypt = true\n",
            writer.path("dir/app.log")
        )
    };
    let publish =
        format!("[[publish]]\nname = 'tree'\ndir = {:?}\nencrypt = true", writer.path("dir"));
    writer.configure(&[ship("log"), ship("plain"), publish].concat());
    let _writing = writer.daemon();
    eventually("the job fails", || writer.text("status").contains("was created without it"));

    let (log, tree) = (writer.text("link log"), writer.text("link tree"));
    let copy = reader.path("copy");
    reader.configure(&format!(
        "[[subscription]]\nfeed = '{log}'\nname = 'log'\n[[mirror]]\nfeed = '{tree}'\ndir = {copy:?}"
    ));
    let _reading = reader.daemon();
    eventually("the line arrives", || reader.run("cat log", b"").stdout == b"confidential\n");
    eventually("the file arrives", || copy.join("app.log").exists());
    assert_eq!(writer.json("info plain")["length"], 0);
    assert_nowhere(&reader.home().join("feeds"), "confidential");
    assert_nowhere(&reader.home().join("feeds"), read_key(&log));
}

#[test]
fn input_at_the_limit_of_a_block_is_split_or_refused() {
    let (host, line) = (Host::new(), vec![b'x'; 16 << 20]);
    host.ok("create log --encrypt");
    fs::write(host.path("line"), [&line[1..], b"\n"].concat()).unwrap();
    host.feed("append log --chunk-size 16MiB", &line);
    host.ok("ship log line --once");
    host.feed("append log --lines", &line);
    let info = host.json("info log");
    assert_eq!([&info["length"], &info["byte_length"]], [7, 48 << 20]);
    host.ok("create map --encrypt --kind kv");
    host.fails_on("kv put map key", &line, 1, "less 40 bytes");
}
