//! Each command, on a small tree.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use super::*;
use crate::maps::assert_no_byte_can_change;

#[test]
fn a_tree_is_checked_out_elsewhere_and_later_only_what_changed_is_touched() {
    let ((a, key), b) = (with_folder(), Host::new());
    let daemon = a.daemon();
    let checkout =
        |flags: &str| b.json(&format!("folder checkout {} out{flags}", daemon.link(&key)));
    checkout("");
    assert!(are_equal(&a.path("src"), &b.path("out")));
    let [ours, theirs] =
        [a.path("src/docs/a"), b.path("out/docs/a")].map(|path| fs::metadata(path).unwrap());
    assert_eq!(
        (ours.modified().unwrap(), ours.mode() & 0o100),
        (theirs.modified().unwrap(), theirs.mode() & 0o100)
    );
    assert_eq!(a.text("folder commit site src"), "version 1: no changes");

    // A rename, a file that becomes a directory, and a directory that becomes a file.
    fs::rename(a.path("src/large"), a.path("src/docs/moved")).unwrap();
    fs::remove_dir_all(a.path("src/many")).unwrap();
    write(&a, "src/many", "now a file");
    write(&a, "src/large/inside", "x");
    assert_eq!(a.json("folder commit site src")["bytes"], 11);
    assert_eq!(checkout("")["written"], 3);
    assert!(are_equal(&a.path("src"), &b.path("out")));
    assert_eq!(fs::metadata(b.path("out/docs/a")).unwrap().ino(), theirs.ino());
    assert!(
        a.text("folder diff site 1 2")
            .starts_with("put docs/moved\nput large\nput large/inside\nput many\ndel many/00\n")
    );

    checkout(" --at 1");
    assert!(
        fs::read(b.path("out/large")).unwrap() == random_bytes(1, 300_000)
            && !b.path("out/docs/moved").exists()
    );
    checkout(" --path docs");
    assert!(are_equal(&a.path("src/docs"), &b.path("out")));
}

#[test]
fn single_files_and_pages_are_read_from_an_empty_home() {
    let ((a, key), b) = (with_folder(), Host::new());
    let daemon = a.daemon();
    let site = daemon.link(&key);
    assert_eq!(b.text(&format!("folder ls {site}")), "docs\nhollow\nlarge\nlink\nmany");
    assert_eq!(b.text(&format!("folder ls {site} /many/ --offset 31 --limit 3")), "31\n32\n33");
    assert!(
        b.ok(&format!("folder cat {site} large --bytes 65535..65537"))
            == random_bytes(1, 300_000)[65_535..65_537]
    );
    assert_eq!(
        b.json(&format!("info {key}"))["held_blocks"],
        4,
        "block 0, the commit, and two of content"
    );
    b.fails(&format!("folder cat {site} docs/none"), 4, "no file docs/none");
    b.fails(&format!("folder ls {site} large"), 4, "no directory large");
    b.fails(&format!("folder checkout {site} out --path none"), 4, "no directory none");
    b.fails(&format!("folder cat {site} ../x"), 2, "invalid path");
    b.fails(&format!("folder cat {site} docs/a --bytes ..2"), 1, "past the end of the file");
    assert!(!b.path("out").exists());
}

#[test]
fn folder_proofs_check_offline_in_both_forms() {
    let (host, key) = with_folder();
    write(&host, "src/docs/b", "new");
    fs::remove_file(host.path("src/many/07")).unwrap();
    host.ok("folder commit site src");
    for form in ["", " --stream"] {
        for (claim, content, said) in [
            ("--path docs/b", "new", "the file docs/b in version 2"),
            ("--path docs/b --at 1", "", "the absence of docs/b in version 1"),
            ("--path link", "docs/a", "the symlink link"),
            ("--path docs", "a\nb\nempty\n", "names 0..3 of the 3"),
            ("--path many --offset 6 --limit 2", "06\n08\n", "names 6..8 of the 49"),
            (
                "--change 2",
                "put docs/b\ndel many/07\n",
                "2 operations lead from version 1 to version 2",
            ),
        ] {
            host.ok(&format!("folder prove site {claim}{form} -o proof"));
            let output = host.run(&format!("check-proof proof --key {key}"), &[]);
            assert_eq!(String::from_utf8_lossy(&output.stdout), content);
            assert!(
                output.status.success() && String::from_utf8_lossy(&output.stderr).contains(said),
                "{claim}"
            );
            if claim == "--path docs/b" || claim == "--change 2" {
                assert_no_byte_can_change(&fs::read(host.path("proof")).unwrap(), &key);
            }
        }
    }
}

#[test]
fn local_files_and_edits_are_kept_and_conflicts_are_named() {
    let (host, _) = with_folder();
    write(&host, "out/large", "was here first");
    host.fails("folder checkout site out", 1, "conflict at large: checkout did not write");
    write(&host, "out/many/mine", "not theirs");
    write(&host, "out/many/03", "edited");
    write(&host, "out/docs/a", "b");
    fs::remove_file(host.path("out/docs/empty")).unwrap();
    fs::remove_dir_all(host.path("src/many")).unwrap();
    host.ok("folder commit site src");

    let report: serde_json::Value = serde_json::from_slice(
        &host.fails("folder checkout site out --json", 1, "3 paths were kept").stdout,
    )
    .unwrap();
    let paths: Vec<_> = report["conflicts"]
        .as_array()
        .unwrap()
        .iter()
        .map(|conflict| conflict["path"].as_str().unwrap())
        .collect();
    assert_eq!(paths, ["many/03", "docs/a", "large"]);
    let contents: Vec<_> = snapshot(&host.path("out"))
        .into_iter()
        .map(|(_, content)| String::from_utf8(content).unwrap())
        .collect();
    assert_eq!(contents, ["b", "", "was here first", "b", "edited", "not theirs"]);
}

#[test]
fn a_source_that_vanishes_or_is_empty_deletes_nothing_without_force() {
    let (host, _) = with_folder();
    fs::remove_dir_all(host.path("src")).unwrap();
    host.fails("folder commit site src", 1, "cannot open");
    fs::create_dir(host.path("src")).unwrap();
    host.fails("folder commit site src", 1, "--force");
    assert_eq!(host.text("folder log site").lines().count(), 1);
    host.ok("folder commit site src --force");
    assert_eq!(host.text("folder ls site"), "");
}

#[test]
fn names_stay_as_they_are_and_cannot_drive_a_terminal() {
    let host = Host::new();
    host.ok("create site --kind folder");
    fs::create_dir(host.path("src")).unwrap();
    for name in [
        &b"File"[..],
        b"file",
        "\u{e9}".as_bytes(),
        "e\u{301}".as_bytes(),
        b"\xff\xfe",
        b"a\n\x1b[2Jb",
    ] {
        fs::write(host.path("src").join(OsStr::from_bytes(name)), name).unwrap();
    }
    let _socket = std::os::unix::net::UnixListener::bind(host.path("src/so\ncket")).unwrap();
    assert!(
        String::from_utf8(host.run("folder commit site src", &[]).stderr)
            .unwrap()
            .contains(r#"left out "so\ncket""#)
    );
    fs::remove_file(host.path("src/so\ncket")).unwrap();
    host.ok("folder checkout site out");
    assert!(are_equal(&host.path("src"), &host.path("out")));
    assert_eq!(
        host.text("folder ls site"),
        "File\n\"a\\n\\u{1b}[2Jb\"\ne\u{301}\nfile\n\u{e9}\n\"\\xff\\xfe\""
    );
    assert_eq!(host.json("folder ls site")[5]["name_hex"], "fffe");
}

#[test]
fn ignore_files_follow_gitignore_and_the_home_is_never_committed() {
    let host = Host::new();
    host.ok("create site --kind folder");
    write(&host, ".feedmeshignore", "\u{feff}*.log\r\n/top\r\nbuild/\r\n");
    write(&host, "sub/.feedmeshignore", "!keep.log\n");
    ["a.log", "top", "build/x", "sub/top", "sub/build", "sub/keep.log", "sub/b.log"]
        .iter()
        .for_each(|path| write(&host, path, "x"));
    host.ok("folder commit site .");
    assert_eq!(
        host.text("folder diff site 0 1").replace("put ", "").replace('\n', " "),
        ".feedmeshignore sub sub/.feedmeshignore sub/build sub/keep.log sub/top"
    );
}

#[test]
fn an_edit_that_keeps_the_size_and_the_time_is_still_seen() {
    let (host, _) = with_folder();
    let modified = fs::metadata(host.path("src/docs/a")).unwrap().modified().unwrap();
    write(&host, "src/docs/a", "b");
    fs::File::open(host.path("src/docs/a")).unwrap().set_modified(modified).unwrap();
    assert_eq!(host.json("folder commit site src")["changes"], 1);
}

#[test]
fn watch_and_follow_carry_changes_over() {
    let ((a, key), b) = (with_folder(), Host::new());
    let daemon = a.daemon();
    let _watch = a.follow("folder commit site src --watch");
    let follow = b.follow(&format!("folder checkout {} out --follow", daemon.link(&key)));
    assert_eq!(follow.line(), "version 1: 54 written, 0 removed");
    for round in 0..3 {
        write(&a, &format!("src/new{round}/deep/file"), "x");
        fs::remove_file(a.path(&format!("src/many/0{round}"))).unwrap();
        eventually("the change arrives", || are_equal(&a.path("src"), &b.path("out")));
    }
}

#[test]
fn the_config_keeps_a_folder_published_and_mirrored() {
    let (a, b) = (Host::new(), Host::new());
    write(&a, "src/first", "1");
    a.configure(&format!("[[publish]]\nname = 'site'\ndir = {:?}", a.path("src")));
    let source = a.daemon();
    b.configure(&format!(
        "[[mirror]]\nfeed = '{}'\ndir = {:?}",
        a.text("link site"),
        b.path("out")
    ));
    let mirror = b.daemon();
    eventually("the first file arrives", || b.path("out/first").exists());
    write(&a, "src/second", "2");
    eventually("the second file arrives", || are_equal(&a.path("src"), &b.path("out")));
    assert_eq!(source.wait_for_event("folder committed")["feed"], "site");
    mirror.wait_for_event("folder checked out");
    [source, mirror].into_iter().for_each(|daemon| _ = daemon.stop());
}

#[test]
fn a_long_listing_has_modes_sizes_and_times() {
    let ((a, key), b) = (with_folder(), Host::new());
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(86_400);
    fs::File::open(a.path("src/large")).unwrap().set_modified(time).unwrap();
    [("src/large", 0o4750), ("src/docs", 0o1777)]
        .iter()
        .for_each(|(path, mode)| chmod(&a, path, *mode));
    a.ok("folder commit site src");
    let daemon = a.daemon();
    let listing = b.text(&format!("folder ls -l {}", daemon.link(&key)));
    let lines: Vec<_> =
        listing.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(lines[0], "drwxrwxrwt - - docs");
    assert_eq!(
        lines[2..4],
        ["-rwsr-x--- 300000 1970-01-02T00:00:00Z large", "lrwxrwxrwx - - link -> docs/a"]
    );
    let file = &a.json("folder ls -l site large")[0];
    assert_eq!([&file["mode"], &file["size"], &file["modified_ms"]], [0o4750, 300_000, 86_400_000]);
    assert_eq!(a.json("folder ls -l site many --offset 48 --limit 5").as_array().unwrap().len(), 2);
}

#[test]
fn a_folder_keeps_the_format_that_it_was_made_in() {
    let (host, _) = with_folder();
    assert_eq!(host.json("info site")["format"], 2);
    assert_eq!(host.json("create old --kind folder --format 1")["format"], 1);
    host.ok("folder commit old src");
    write(&host, "src/large", [random_bytes(1, 300_000), vec![1]].concat());
    assert_eq!(
        ["old", "site"]
            .map(|feed| host.json(&format!("folder commit {feed} src"))["bytes"].clone()),
        [300_001, 1]
    );
    host.fails("create new --kind folder --format 3", 2, "no format 3");
    host.fails("create new --format 1", 2, "a log feed has no format");
}
