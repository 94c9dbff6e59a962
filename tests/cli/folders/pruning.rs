//! `retain` on folders and maps.

use super::*;

/// Commits a version in which `large` is all new.
fn replace_large(host: &Host, seed: u64) {
    write(host, "src/large", random_bytes(seed, 300_000));
    host.ok("folder commit site src");
}

/// Returns the writer's daemon and the link. The subscriber runs no daemon.
fn replicate_version_2(writer: &Host, key: &str, subscriber: &Host) -> (Daemon, String) {
    replace_large(writer, 2);
    let daemon = writer.daemon();
    let link = daemon.link(key);
    subscriber.ok(&format!("subscribe {link} --name site --wait"));
    (daemon, link)
}

fn versions(host: &Host, command: &str) -> Vec<u64> {
    host.json(command)
        .as_array()
        .unwrap()
        .iter()
        .map(|commit| commit["version"].as_u64().unwrap())
        .collect()
}

fn allocated(host: &Host, key: &str) -> u64 {
    fs::metadata(host.feed_file(key, "data")).unwrap().blocks() * 512
}

#[test]
fn old_versions_are_freed_and_say_so_here_and_elsewhere() {
    let (a, key) = with_folder();
    (2..=6).for_each(|seed| replace_large(&a, seed));
    assert_eq!(a.text("retain site --versions 2"), "keeps the last 2 versions");
    replace_large(&a, 7);
    assert_eq!(versions(&a, "folder log site"), [7, 6]);
    assert!(allocated(&a, &key) < 700_000 && a.json("verify site")["intact"] == true);
    assert!(a.ok("folder cat site large --at 6") == random_bytes(6, 300_000));

    let daemon = a.daemon();
    for (host, feed) in [(&a, "site".into()), (&Host::new(), daemon.link(&key))] {
        for line in [
            "cat FEED docs/a --at 5",
            "ls FEED --at 5",
            "checkout FEED old --at 5",
            "diff FEED 5 7",
            "prove FEED --change 6 -o proof",
        ] {
            host.fails(
                &format!("folder {}", line.replace("FEED", &feed)),
                1,
                "version 5 was pruned",
            );
        }
        assert_eq!(versions(host, &format!("folder log {feed}")), [7, 6]);
        host.ok(&format!("folder checkout {feed} out"));
        assert!(are_equal(&a.path("src"), &host.path("out")));
    }
}

#[test]
fn a_size_or_an_age_prunes_all_but_the_newest() {
    let (host, key) = with_folder();
    host.ok("retain site --size 1MiB");
    (2..=9).for_each(|seed| replace_large(&host, seed));
    assert!(
        allocated(&host, &key) <= 1 << 20
            && (2..=3).contains(&versions(&host, "folder log site").len())
    );

    let _daemon = host.daemon();
    host.ok("retain site --age 1s");
    eventually("only the newest is left", || versions(&host, "folder log site") == [9]);
    host.ok("retain site --size 64KiB");
    eventually("the job says that it does not fit", || host.text("status").contains("alone takes"));
    assert!(host.ok("folder cat site large") == random_bytes(9, 300_000));
}

#[test]
fn a_map_keeps_what_its_last_versions_share_with_pruned_ones() {
    let host = Host::new();
    let key = host.text("create map --kind kv");
    host.ok("retain map --versions 2");
    host.feed("kv put map constant", &random_bytes(0, 100_000));
    (1..=9).for_each(|seed| _ = host.feed("kv put map changing", &random_bytes(seed, 100_000)));
    assert_eq!(versions(&host, "kv log map"), [10, 9]);
    assert!(
        allocated(&host, &key) < 350_000
            && host.ok("kv get map constant") == random_bytes(0, 100_000)
    );
    assert!(host.ok("kv get map changing --at 9") == random_bytes(8, 100_000));
    host.fails("kv get map constant --at 8", 1, "version 8 was pruned");
}

#[test]
fn subscribers_do_without_what_was_pruned_and_keep_what_they_have() {
    let ((a, key), archive, late) = (with_folder(), Host::new(), Host::new());
    let daemon = a.daemon();
    (2..=3).for_each(|seed| replace_large(&a, seed));
    let subscribe = format!("subscribe {} --name site", daemon.link(&key));
    archive.ok(&format!("{subscribe} --wait"));
    (4..=9).for_each(|seed| replace_large(&a, seed));
    a.ok("retain site --versions 1");

    let _archive = archive.daemon();
    a.ok("wait site --replicas 1 --timeout 60");
    eventually("the subscription is up to date", || archive.run("doctor", &[]).status.success());
    archive.ok("retain site --versions 8");
    assert_eq!(versions(&archive, "folder log site"), [9, 3, 2]);
    assert!(archive.ok("folder cat site large --at 3") == random_bytes(3, 300_000));
    archive.fails("folder cat site large --at 5", 1, "version 5 was pruned");

    late.ok(&format!("{subscribe} --wait"));
    drop(daemon);
    late.ok("folder checkout site out");
    assert!(are_equal(&a.path("src"), &late.path("out")));
}

#[test]
fn nothing_is_pruned_before_a_replica_has_it_or_while_it_is_read() {
    let ((a, key), b) = (with_folder(), Host::new());
    write(&a, "src/large", random_bytes(0, 8 << 20));
    a.ok("folder commit site src");
    let daemon = a.daemon();
    let mut reader = crate::running::Running::piped(a.command("folder cat site large"));
    let mut output = reader.stdout();
    let mut content = vec![0];
    std::io::Read::read_exact(&mut output, &mut content).unwrap();
    replace_large(&a, 3);
    a.ok("retain site --versions 1");
    std::io::Read::read_to_end(&mut output, &mut content).unwrap();
    assert!(content == random_bytes(0, 8 << 20));
    eventually("it is pruned after the read", || versions(&a, "folder log site") == [3]);

    a.ok("retain site --replicas 1");
    replace_large(&a, 4);
    eventually("the job waits", || a.text("status").contains("too few replicas"));
    assert_eq!(versions(&a, "folder log site"), [4, 3]);
    let _follower = b.daemon();
    b.ok(&format!("subscribe {} --name site --wait", daemon.link(&key)));
    eventually("it is pruned once it is delivered", || versions(&a, "folder log site") == [4]);
    assert_eq!(versions(&b, "folder log site"), [4, 3]);
}

#[test]
fn a_mirror_follows_a_publisher_while_both_keep_one_version() {
    let ((a, key), b) = (with_folder(), Host::new());
    let source = publish(&a, "retain = { versions = 1 }");
    b.configure(&format!(
        "[[mirror]]\nfeed = '{}'\ndir = {:?}\nretain = {{ versions = 1 }}",
        source.link(&key),
        b.path("out")
    ));
    let _mirror = b.daemon();
    for seed in 2..8 {
        write(&a, "src/large", random_bytes(seed, 300_000));
        fs::remove_file(a.path(&format!("src/many/0{seed}"))).unwrap();
        eventually("the change arrives", || are_equal(&a.path("src"), &b.path("out")));
    }
    eventually("both homes are small", || {
        [&a, &b].iter().all(|host| allocated(host, &key) < 450_000)
    });
}

#[test]
fn what_one_peer_has_pruned_is_still_fetched_from_another_and_counts_only_then() {
    let ((writer, key), relay, archive) = (with_folder(), Host::new(), Host::new());
    (2..=4).for_each(|seed| replace_large(&writer, seed));
    let source = writer.daemon();
    relay.ok(&format!("subscribe {} --name site --wait", source.link(&key)));
    relay.ok("retain site --versions 1");
    let address = source.stop();

    // A reader that has given up nothing is connected too.
    let (between, own) = (relay.daemon(), archive.daemon());
    archive.ok(&format!("subscribe {} --name site", between.link(&key)));
    let reader = Host::new();
    let _reader = reader.follow(&format!("folder checkout {} out --follow", own.link(&key)));
    archive.ok(&format!("subscribe {key} --wait --peer {address}"));
    assert_eq!(versions(&archive, "folder log site"), [4]);

    let _source = writer.daemon_at(&address);
    writer.ok(&format!(
        "wait site --replicas 2 --timeout 60 --peer {} --peer {}",
        own.address, between.address
    ));
    assert_eq!(archive.json("info site")["held_blocks"], writer.json("info site")["length"]);
}

#[test]
fn a_restored_writer_goes_on_although_its_peer_has_pruned() {
    let ((writer, key), mirror) = (with_folder(), Host::new());
    let follower = mirror.daemon();
    writer.ok(&format!("peers add site {}", follower.address));
    let restored = writer.duplicate();
    (2..=4).for_each(|seed| replace_large(&writer, seed));
    let source = writer.daemon();
    mirror.ok(&format!("subscribe {} --name site --wait", source.link(&key)));
    mirror.ok("retain site --versions 1");
    source.stop();

    write(&writer, "src/new", "new");
    let committed = restored.json(&format!("folder commit site {}", writer.path("src").display()));
    assert_eq!([&committed["version"], &committed["changes"]], [5, 1]);
}

#[test]
fn an_export_says_what_was_pruned() {
    let (writer, key) = with_folder();
    (2..=5).for_each(|seed| replace_large(&writer, seed));
    writer.ok("retain site --versions 2");
    writer.ok("export site copy");
    writer.ok("export site backup --with-secret");

    let (copy, restored) = (Host::new(), Host::new());
    for (host, folder) in [(&copy, "copy"), (&restored, "backup")] {
        host.ok(&format!("import {} --name site", writer.path(folder).display()));
        assert_eq!(versions(host, "folder log site"), [5, 4]);
        host.fails("folder ls site --at 3", 1, "version 3 was pruned");
        host.ok("retain site --versions 1");
        assert_eq!(versions(host, "folder log site"), [5]);
        assert!(allocated(host, &key) < 450_000);
    }
}

#[test]
fn a_subscriber_that_never_catches_up_keeps_one_whole_version_and_no_pieces() {
    let ((a, key), b) = (with_folder(), Host::new());
    let (daemon, link) = replicate_version_2(&a, &key, &b);
    // Of each later version it gets a part.
    for seed in 3..=8 {
        replace_large(&a, seed);
        b.ok(&format!("folder cat {link} large --bytes ..200000"));
    }
    b.ok("retain site --versions 1");
    drop(daemon);
    assert!(allocated(&b, &key) < 700_000);
    assert!(b.ok("folder cat site large --at 2") == random_bytes(2, 300_000));
}

#[test]
fn a_version_that_was_finished_is_found_behind_many_partial_ones() {
    let ((a, key), b) = (with_folder(), Host::new());
    let (daemon, link) = replicate_version_2(&a, &key, &b);
    (3..=4).for_each(|seed| replace_large(&a, seed));
    b.ok("retain site --versions 1");
    b.ok(&format!("folder cat {link} large --bytes ..1000"));
    b.ok("retain site --versions 1");
    b.ok(&format!("folder cat {link} large"));
    for seed in 5..=75 {
        replace_large(&a, seed);
        b.ok(&format!("folder ls {link}"));
    }
    b.ok("retain site --versions 1");
    drop(daemon);
    assert!(allocated(&b, &key) < 500_000);
    assert!(b.ok("folder cat site large --at 4") == random_bytes(4, 300_000));
}

#[test]
fn a_whole_version_stays_when_a_crash_takes_the_head_that_another_was_given_up_for() {
    let ((a, key), b) = (with_folder(), Host::new());
    let (daemon, link) = replicate_version_2(&a, &key, &b);
    replace_large(&a, 3);
    b.ok(&format!("folder cat {link} large --bytes ..1000"));
    b.ok("retain site --versions 1");
    let folder = b.feed_file(&key, "data").parent().unwrap().to_owned();
    let files = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|file| file.is_file() && !file.ends_with("feed.json"));
    let before: Vec<_> = files.map(|file| (fs::read(&file).unwrap(), file)).collect();
    replace_large(&a, 4);
    b.ok(&format!("folder ls {link}"));
    b.ok("retain site --versions 1");
    drop(daemon);

    // Only the record has reached the disk.
    before.iter().for_each(|(bytes, file)| fs::write(file, bytes).unwrap());
    b.ok("retain site --versions 1");
    assert!(b.ok("folder cat site large --at 2") == random_bytes(2, 300_000));
}

#[test]
fn a_version_that_is_waited_for_is_not_pruned() {
    let ((a, key), b) = (with_folder(), Host::new());
    replace_large(&a, 2);
    let (daemon, probe) = (a.daemon(), Host::new());
    a.ok("retain site --versions 1");
    // Its call to this peer shows that the wait has begun.
    let other = probe.daemon();
    let _wait = a.follow(&format!("wait site --replicas 1 --peer {}", other.address));
    eventually("the wait has begun", || a.text("peers").contains(&other.address));
    replace_large(&a, 3);
    a.ok("retain site --versions 1");
    assert_eq!(versions(&a, "folder log site"), [3, 2]);

    let _follower = b.daemon();
    b.ok(&format!("subscribe {} --name site --wait", daemon.link(&key)));
    eventually("it is pruned after the wait", || versions(&a, "folder log site") == [3]);
    eventually("the subscriber does not lag", || {
        let peers = a.json("peers");
        let shared =
            peers.as_array().unwrap().iter().flat_map(|peer| peer["shared"].as_array().unwrap());
        shared.map(|feed| feed["lag"].as_u64().unwrap()).eq([0])
    });
}

#[test]
fn a_subscriber_that_skips_versions_for_its_size_counts_as_a_replica() {
    let ((a, key), b) = (with_folder(), Host::new());
    replace_large(&a, 2);
    let daemon = a.daemon();
    b.ok(&format!("subscribe {} --name site --wait", daemon.link(&key)));
    b.ok("retain site --size 1MiB");
    (3..=12).for_each(|seed| replace_large(&a, seed));
    let _follower = b.daemon();
    a.ok("wait site --replicas 1 --timeout 60");
    assert!(b.ok("folder cat site large") == random_bytes(12, 300_000));
}

#[test]
fn a_whole_version_is_read_without_a_peer_when_only_the_head_of_a_newer_one_is_here() {
    let ((a, key), b) = (with_folder(), Host::new());
    let (daemon, link) = replicate_version_2(&a, &key, &b);
    (3..=5).for_each(|seed| replace_large(&a, seed));
    b.ok(&format!("info {link}"));
    drop(daemon);

    b.fails("folder checkout site out --timeout 1", 1, "`--at 2` reads it");
    assert!(b.ok("folder cat site large --at 2") == random_bytes(2, 300_000));
    b.ok("folder checkout site out --at 1");
    assert_eq!(read(&b, "out/docs/a"), read(&a, "src/docs/a"));
}

#[test]
fn a_subscriber_without_room_for_one_version_goes_on_with_the_next() {
    let ((a, key), b) = (with_folder(), Host::new());
    replace_large(&a, 2);
    let (daemon, _follower) = (a.daemon(), b.daemon());
    b.ok(&format!("subscribe {} --name site --max-size 3MiB --wait", daemon.link(&key)));
    b.ok("retain site --versions 1");
    write(&a, "src/large", random_bytes(3, 6 << 20));
    a.ok("folder commit site src");
    eventually("it is paused", || !b.json("info site")["paused"].is_null());
    assert!(b.ok("folder cat site large --at 2") == random_bytes(2, 300_000));

    replace_large(&a, 4);
    a.ok("wait site --replicas 1 --timeout 60");
    assert!(b.ok("folder cat site large") == random_bytes(4, 300_000));
}

#[test]
fn a_wait_for_a_subscription_ends_with_a_whole_version_although_it_is_overtaken() {
    let ((a, key), b) = (with_folder(), Host::new());
    a.configure("[network]\nupload_limit = '1MB'");
    let (daemon, _follower) = (a.daemon(), b.daemon());
    b.ok(&format!("subscribe {} --name site --wait", daemon.link(&key)));
    b.ok("retain site --versions 1");
    write(&a, "src/large", random_bytes(2, 30 << 20));
    a.ok("folder commit site src");
    std::thread::scope(|scope| {
        scope.spawn(|| b.ok("subscribe site --wait"));
        eventually("a part has come", || b.json("info site")["held_blocks"].as_u64() > Some(40));
        replace_large(&a, 3);
    });
    drop(daemon);
    assert!(b.ok("folder cat site large --at 3") == random_bytes(3, 300_000));
}
