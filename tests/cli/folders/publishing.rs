//! What a commit notices, what it stores, and what it refuses.

use std::io::Write;
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use super::*;

#[test]
fn an_update_moves_only_the_new_bytes_and_a_hole_stays_one() {
    let ((a, key), b) = (with_folder(), Host::new());
    let image = fs::File::create(a.path("src/image")).unwrap();
    image.set_len(6 << 20).unwrap();
    (0..40).for_each(|page| image.write_all_at(b"data", page * 100_000).unwrap());
    let daemon = a.daemon();
    let update = || {
        let committed = a.json("folder commit site src");
        b.ok(&format!("folder checkout {} out", daemon.link(&key)));
        assert!(are_equal(&a.path("src"), &b.path("out")));
        committed["bytes"].as_u64().unwrap()
    };
    assert_eq!(update(), 40 * 4096);
    assert!(fs::metadata(b.path("out/image")).unwrap().blocks() * 512 < 1 << 20);

    let old = random_bytes(1, 300_000);
    write(&a, "src/large", [&old[..100_000], b"inserted", &old[100_000..], b"appended"].concat());
    assert_eq!(update(), 16);
    write(&a, "src/large-2", [b"the next release", &old[..]].concat());
    assert_eq!(update(), 16);
    let fresh = Host::new();
    assert_eq!(
        fresh.text(&format!("folder cat {} large --bytes 100000..100008", daemon.link(&key))),
        "inserted"
    );
    assert_eq!(
        fresh.text(&format!("folder cat {} image --bytes 3900000..3900004", daemon.link(&key))),
        "data"
    );
    a.ok("folder prove site --path image -o proof");
    assert!(
        a.ok(&format!("check-proof proof --key {key}")) == fs::read(a.path("src/image")).unwrap()
    );
}

#[test]
fn a_release_that_is_moved_into_place_is_seen_whatever_its_sizes_and_times() {
    let host = Host::new();
    for (release, content) in [("one", "1.0.1"), ("two", "1.0.2")] {
        write(&host, &format!("{release}/VERSION"), content);
        let file = fs::File::open(host.path(&format!("{release}/VERSION"))).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    symlink("one", host.path("src")).unwrap();
    publish(&host, "").wait_for_event("folder committed");
    let _daemon = host.daemon();
    symlink("two", host.path("next")).unwrap();
    fs::rename(host.path("next"), host.path("src")).unwrap();
    eventually("the second is published", || is_published(&host, "VERSION", "1.0.2"));
}

#[test]
fn force_stores_again_what_the_home_has_lost() {
    let (host, key) = with_folder();
    let blocks = host.json("info site")["length"].as_u64().unwrap();
    for loss in ["rot", "--blocks 1..4", &format!("--blocks 1..{}", blocks - 1)] {
        if loss == "rot" {
            flip_byte(&host.feed_file(&key, "data"), 100_000);
        } else {
            host.ok(&format!("clear site {loss} --force"));
        }
        host.ok("folder commit site src --force");
        _ = fs::remove_dir_all(host.path("out"));
        host.ok("folder checkout site out");
        assert!(are_equal(&host.path("src"), &host.path("out")), "{loss}");
    }
}

#[test]
fn a_directory_with_only_dotfiles_left_deletes_nothing_without_force() {
    let host = Host::new();
    host.ok("create site --kind folder");
    ["src/page", "src/.DS_Store"].iter().for_each(|path| write(&host, path, "x"));
    host.ok("folder commit site src");
    fs::remove_file(host.path("src/page")).unwrap();
    host.fails("folder commit site src", 1, "only dotfiles");
    assert_eq!(host.json("folder commit site src --force")["changes"], 1);
}

#[test]
fn nothing_is_committed_from_the_home_or_checked_out_into_it() {
    let (host, key) = with_folder();
    symlink(host.feed_file(&key, ""), host.path("keys")).unwrap();
    for line in [
        "commit site home",
        "commit site home/feeds",
        "commit site keys",
        "checkout site home",
        "checkout site keys/new",
    ] {
        host.fails(&format!("folder {line}"), 1, "belongs to the home");
    }
    write(&host, "src/home/feedmesh.toml", "# from the feed");
    host.ok("folder commit site src");
    host.fails("folder checkout site . --force", 1, "it is the home");
    assert!(!host.path("home/feedmesh.toml").exists() && !host.path("keys/new").exists());
}

#[test]
fn a_watch_goes_on_around_a_bad_path_and_names_it() {
    let (host, _) = with_folder();
    // Root may read any file, but nobody may open a socket.
    let socket =
        std::os::unix::net::UnixListener::bind(host.path("src/docs/.feedmeshignore")).unwrap();
    ["src/docs/a", "src/page"].iter().for_each(|path| write(&host, path, "new"));
    host.fails("folder commit site src", 1, "cannot read docs/.feedmeshignore");

    let daemon = publish(&host, "");
    let failure = daemon.wait_for_event("folder not committed")["error"].to_string();
    assert!(failure.contains("docs is held back"), "{failure}");
    assert!(is_published(&host, "page", "new") && is_published(&host, "docs/a", "a"));
    drop(socket);
    fs::remove_file(host.path("src/docs/.feedmeshignore")).unwrap();
    daemon.wait_for_event("job working");
    assert!(is_published(&host, "docs/a", "new"));
}

#[test]
fn neither_the_output_of_a_watch_nor_its_own_mirror_makes_versions() {
    let (host, _) = with_folder();
    let _daemon =
        publish(&host, &format!("[[mirror]]\nfeed = 'site'\ndir = {:?}", host.path("src/copy")));
    write(&host, "src/first", "1");
    eventually("the mirror has it", || read(&host, "src/copy/first") == "1");
    write(&host, "src/second", "2");
    eventually("the mirror has it", || read(&host, "src/copy/second") == "2");
    assert!(!host.path("src/copy/copy").exists());

    // The daemon watches, and the command prints.
    host.ok("create other --kind folder");
    write(&host, "other/page", "1");
    let mut output =
        fs::File::options().create(true).append(true).open(host.path("other/out")).unwrap();
    let mut command = host.command("folder commit other other --watch");
    let _watch = Process(command.stdout(Stdio::from(output.try_clone().unwrap())).spawn().unwrap());
    for round in 1..=3 {
        eventually("the version is reported", || read(&host, "other/out").lines().count() >= round);
        write(&host, "other/page", format!("round {round}"));
    }
    eventually("the last version is reported", || read(&host, "other/out").lines().count() >= 4);
    assert_eq!(host.text("folder log other").lines().count(), 4);
    writeln!(output, "a line of someone else").unwrap();
    eventually("that is a change", || host.text("folder cat other out").contains("someone else"));
}
