//! What a checkout keeps, heals and takes over.

use super::*;

fn modes<const N: usize>(host: &Host, paths: [&str; N]) -> [u32; N] {
    paths.map(|path| fs::metadata(host.path(path)).unwrap().mode() & 0o7777)
}

fn update(host: &Host) {
    host.ok("folder commit site src");
    host.ok("folder checkout site out");
}

#[test]
fn permissions_are_kept_and_never_widened() {
    let (mut host, _) = with_folder();
    host.prelude = "umask 022";
    for (path, mode) in [
        ("src", 0o750),
        ("src/large", 0o600),
        ("src/docs", 0o700),
        ("src/docs/a", 0o6775),
        ("src/many/00", 0o644),
    ] {
        chmod(&host, path, mode);
    }
    update(&host);
    assert_eq!(
        modes(&host, ["out", "out/large", "out/docs", "out/docs/a"]),
        [0o750, 0o600, 0o700, 0o775]
    );

    chmod(&host, "out/many/00", 0o600);
    chmod(&host, "out/large", 0o644);
    for mode in [0o600, 0o755] {
        write(&host, "src/many/00", format!("{mode}"));
        chmod(&host, "src/many/00", mode);
        update(&host);
    }
    assert_eq!(modes(&host, ["out/many/00", "out/large"]), [0o700, 0o600]);
    host.ok("folder checkout site out --force");
    assert_eq!(modes(&host, ["out/many/00"]), [0o755]);

    host.prelude = "umask 027";
    host.ok("folder checkout site private");
    assert_eq!(modes(&host, ["private/docs/a"]), [0o770]);
}

#[test]
fn a_file_that_was_there_already_stays_the_users_own_until_force_takes_it_over() {
    let (host, key) = with_folder();
    ["out/docs/a", "out/many/00", "out/many/01"]
        .iter()
        .zip(["a", "0", "1"])
        .for_each(|(path, content)| write(&host, path, content));
    update(&host);
    // It is known for the user's own also without the index.
    fs::remove_dir_all(host.feed_file(&key, "index")).unwrap();
    fs::remove_file(host.path("src/docs/a")).unwrap();
    write(&host, "src/many/02", "changed");
    update(&host);
    assert_eq!([read(&host, "out/docs/a"), read(&host, "out/many/02")], ["a", "changed"]);

    write(&host, "src/many/00", "changed");
    host.ok("folder commit site src");
    host.fails("folder checkout site out", 1, "conflict at many/00");
    host.ok("folder checkout site out --force");
    write(&host, "src/many/01", "changed");
    update(&host);
    assert_eq!(
        ["out/docs/a", "out/many/00", "out/many/01"].map(|path| read(&host, path)),
        ["a", "changed", "changed"]
    );
}

#[test]
fn force_replaces_edits_and_what_is_in_the_way_and_nothing_else() {
    let (host, _) = with_folder();
    ["out/large/deep/mine", "out/docs", "out/beside"]
        .iter()
        .for_each(|path| write(&host, path, "mine"));
    host.fails("folder checkout site out", 1, "2 paths were kept");
    ["out/many/00", "out/many/01"].iter().for_each(|path| write(&host, path, "edited"));
    fs::remove_file(host.path("src/many/01")).unwrap();
    host.ok("folder commit site src");
    host.fails("folder checkout site out", 1, "4 paths were kept");
    host.ok("folder checkout site out --force");
    fs::remove_file(host.path("out/beside")).unwrap();
    assert!(are_equal(&host.path("src"), &host.path("out")));
}

#[test]
fn one_file_is_checked_out_beside_others() {
    let (host, _) = with_folder();
    host.ok("folder checkout site out --path docs/a");
    host.ok("folder checkout site out --path many/07");
    write(&host, "src/docs/a", "changed");
    host.ok("folder commit site src");
    assert_eq!(host.json("folder checkout site out --path docs/a")["written"], 1);
    assert_eq!(
        snapshot(&host.path("out")),
        [(host.path("out/07"), "7".into()), (host.path("out/a"), "changed".into())]
    );
    host.fails("folder checkout site out --path docs/a/below", 4, "no directory");
}

#[test]
fn a_mirror_heals_with_the_next_version() {
    let (host, _) = with_folder();
    let _daemon =
        publish(&host, &format!("[[mirror]]\nfeed = 'site'\ndir = {:?}", host.path("out")));
    for (round, lost) in ["out/many/07", "out/docs", "out", "none"].into_iter().enumerate() {
        eventually("the mirror is whole", || are_equal(&host.path("src"), &host.path("out")));
        _ = fs::remove_file(host.path(lost)).or_else(|_| fs::remove_dir_all(host.path(lost)));
        write(&host, "src/hollow/news", round.to_string());
    }
}

#[test]
fn a_checkout_that_cannot_fetch_everything_changes_nothing() {
    let ((a, key), b) = (with_folder(), Host::new());
    let daemon = a.daemon();
    let checkout = format!("folder checkout {} out", daemon.link(&key));
    b.ok(&checkout);
    let (before, length) =
        (snapshot(&b.path("out")), a.json("info site")["length"].as_u64().unwrap());
    fs::remove_file(a.path("src/large")).unwrap();
    write(&a, "src/asset", random_bytes(2, 300_000));
    write(&a, "src/docs/a", "names the asset");
    a.ok("folder commit site src");
    a.ok(&format!("clear site --blocks {}..{} --force", length + 2, length + 3));
    b.fails(&checkout, 1, "are gone");
    assert!(snapshot(&b.path("out")) == before);
}

#[test]
fn a_snapshot_of_hard_links_is_never_changed() {
    let (host, _) = with_folder();
    chmod(&host, "src/large", 0o600);
    update(&host);
    assert!(
        Command::new("cp")
            .arg("-al")
            .args([host.path("out"), host.path("snapshot")])
            .status()
            .unwrap()
            .success()
    );
    chmod(&host, "src/large", 0o644);
    update(&host);
    assert_eq!(modes(&host, ["out/large", "snapshot/large"]), [0o644, 0o600]);
}

#[test]
fn force_removes_no_file_that_a_lost_index_only_might_have_known() {
    let (host, key) = with_folder();
    write(&host, "out/docs/a", "mine");
    host.fails("folder checkout site out", 1, "conflict at docs/a");
    fs::remove_dir_all(host.feed_file(&key, "index")).unwrap();
    let record = snapshot(&host.feed_file(&key, "checkouts")).remove(0).0;
    fs::write(record, r#"{"version": 1, "trees": [{"version": 1, "path": ""}]}"#).unwrap();
    ["src/docs/a", "src/large"].iter().for_each(|path| fs::remove_file(host.path(path)).unwrap());
    host.ok("folder commit site src");
    host.fails("folder checkout site out --force", 1, "conflict at docs/a");
    assert!(read(&host, "out/docs/a") == "mine" && !host.path("out/large").exists());
}
