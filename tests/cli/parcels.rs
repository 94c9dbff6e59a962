//! `send` and `get`.

use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use rustix::process::Signal;

use crate::harness::*;
use crate::running::*;

/// Sends from beside the home, with `tmp` there for its temporary files. Returns the link too.
fn send(host: &Host, path: &str) -> (Running, String) {
    fs::create_dir_all(host.path("tmp")).unwrap();
    let mut command = host.command(&format!("send {path} --listen 127.0.0.1:0"));
    command.env("TMPDIR", host.path("tmp"));
    let (mut sender, mut link) = (Running::piped(command), String::new());
    BufReader::new(sender.stdout()).read_line(&mut link).unwrap();
    assert!(link.starts_with("feedmesh://"), "{}", sender.stderr());
    (sender, link.trim_end().into())
}

fn names(directory: &Path) -> Vec<String> {
    let entries = fs::read_dir(directory).unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_file_arrives_under_its_name_and_nothing_else_is_left() {
    let (from, to, content) = (Host::new(), Host::new(), random_bytes(1, 300_000));
    fs::write(from.path("report.bin"), &content).unwrap();
    fs::write(from.path("beside"), "not sent").unwrap();
    fs::write(from.path(".feedmeshignore"), "*.bin").unwrap();
    let (mut sender, link) = send(&from, "report.bin");
    fs::write(from.path("report.bin"), "changed afterwards").unwrap();

    assert_eq!(to.text(&format!("get {link}")), "./report.bin");
    assert_eq!(fs::read(to.path("report.bin")).unwrap(), content);
    assert_eq!(names(&to.path("")), ["report.bin"]);

    sender.wait_until_it_says("sent ");
    sender.process.signal(Signal::INT);
    sender.ends_with(0, "");
    assert!(names(&from.path("tmp")).is_empty() && !from.home().exists());
}

#[test]
fn a_directory_keeps_its_modes_and_links_and_leaves_the_home_out() {
    let (from, to) = (Host::new(), Host::new());
    from.ok("create secret");
    fs::create_dir_all(from.path("locked/empty")).unwrap();
    fs::write(from.path("locked/file"), "content").unwrap();
    symlink("locked/file", from.path("link")).unwrap();
    fs::set_permissions(from.path("locked"), PermissionsExt::from_mode(0o550)).unwrap();
    from.fails("send home", 1, "holds secret keys");
    let (_sender, link) = send(&from, ".");

    let arrived = to.path(to.json(&format!("get {link} new/place"))["path"].as_str().unwrap());
    assert_eq!(names(&arrived), ["link", "locked", "tmp"]);
    assert_eq!(fs::read_to_string(arrived.join("link")).unwrap(), "content");
    assert_eq!(names(&arrived.join("locked")), ["empty", "file"]);
    assert_eq!(arrived.join("locked").metadata().unwrap().permissions().mode() & 0o777, 0o550);
    assert!(names(&arrived.join("tmp")).is_empty());

    fs::write(arrived.join("locked/file"), "edited").unwrap();
    to.ok(&format!("get {link} new/place --force"));
    assert_eq!(fs::read_to_string(arrived.join("link")).unwrap(), "content");
    assert_eq!(arrived.join("locked").metadata().unwrap().permissions().mode() & 0o777, 0o550);
}

#[test]
fn nothing_is_overwritten_unasked_and_no_directory_ever() {
    let (from, to) = (Host::new(), Host::new());
    for (host, content) in [(&from, "theirs"), (&to, "mine")] {
        fs::create_dir(host.path("docs")).unwrap();
        fs::write(host.path("docs/both"), content).unwrap();
        fs::write(host.path(&format!("docs/only-{content}")), content).unwrap();
    }
    fs::create_dir(to.path("docs/only-theirs")).unwrap();
    let (_sender, link) = send(&from, "docs");
    let before = snapshot(&to.path(""));
    to.fails(&format!("get {link}"), 1, "./docs is there already");
    assert_eq!((snapshot(&to.path("")), names(&to.path(""))), (before, vec!["docs".into()]));

    to.fails(&format!("get {link} --force"), 1, "only-theirs is a directory");
    assert_eq!(fs::read_to_string(to.path("docs/both")).unwrap(), "mine");
    fs::remove_dir(to.path("docs/only-theirs")).unwrap();
    to.ok(&format!("get {link} --force"));
    assert_eq!(names(&to.path("docs")), ["both", "only-mine", "only-theirs"]);
    assert_eq!(fs::read_to_string(to.path("docs/both")).unwrap(), "theirs");
    assert_eq!(names(&to.path("")), ["docs"]);
}

#[test]
fn force_spares_the_home_and_the_work_of_a_get_is_not_sent() {
    let (from, to) = (Host::new(), Host::new());
    let id = to.text("id");
    fs::create_dir_all(from.path("sent/home")).unwrap();
    fs::write(from.path("sent/home/identity"), "other").unwrap();
    let (_sender, link) = send(&from, "sent/home");
    to.fails(&format!("get {link} --force"), 1, "would change the home");
    to.fails(&format!("get {link} home"), 1, "would change the home");
    let new = Host::new();
    new.fails(&format!("get {link}"), 1, "would change the home");
    symlink(to.home(), new.home()).unwrap();
    new.fails(&format!("get {link} --force"), 1, "would change the home");
    assert!(new.home().is_symlink());
    assert_eq!(to.text("id"), id);

    fs::write(from.path(".feedmesh-get-01234567"), "planted").unwrap();
    from.fails("send .feedmesh-get-01234567 --listen 127.0.0.1:0", 1, "reserved");

    // What the refused get has kept holds a key.
    let (_sender, link) = send(&to, ".");
    let arrived = from.path(from.json(&format!("get {link}"))["path"].as_str().unwrap());
    assert_eq!((names(&to.path("")).len(), names(&arrived)), (3, vec!["tmp".into()]));
}

#[test]
fn a_get_that_is_stopped_resumes() {
    let (from, to, content) = (Host::new(), Host::new(), random_bytes(2, 8 << 20));
    fs::write(from.path("large"), &content).unwrap();
    let (_sender, link) = send(&from, "large");
    to.configure("[network]\ndownload_limit = \"500KB\"");
    let mut get = Running::piped(to.command(&format!("get {link} out")));
    let key = &link["feedmesh://".len()..][..64];
    let data = to.path(&format!("out/.feedmesh-get-{}/home/feeds/{key}/data", &key[..8]));
    let stored =
        || data.metadata().map_or(0, |it| std::os::unix::fs::MetadataExt::blocks(&it) * 512);
    eventually("a part has arrived", || stored() > 1 << 20);
    to.fails(&format!("get {link} out"), 1, "in use by another process");
    get.process.signal(Signal::INT);
    get.ends_with(1, "the same command goes on");
    assert!(!to.path("out/large").exists());

    to.configure("");
    let fetched = to.json(&format!("get {link} out"))["bytes_fetched"].as_u64().unwrap();
    assert!(fetched < 8 << 20, "{fetched}");
    assert_eq!(fs::read(to.path("out/large")).unwrap(), content);
    assert_eq!(names(&to.path("out")), ["large"]);
}

#[test]
fn the_next_sender_removes_the_copy_of_a_killed_one_and_of_no_other() {
    let host = Host::new();
    fs::write(host.path("file"), "content").unwrap();
    let (_running, link) = send(&host, "file");
    drop(send(&host, "file"));
    assert_eq!(names(&host.path("tmp")).len(), 2);
    let _next = send(&host, "file");
    assert_eq!(names(&host.path("tmp")).len(), 2);
    host.ok(&format!("get {link} out"));
}

#[test]
fn bad_input_is_named_and_leaves_nothing() {
    let ((writer, key), host) = (Host::with_feed(b"a log"), Host::new());
    let daemon = writer.daemon();
    make_fifo(&host.path("pipe"));
    host.fails("send missing --listen 127.0.0.1:0", 1, "cannot read missing");
    host.fails("send pipe --listen 127.0.0.1:0", 2, "neither a file nor a directory");
    host.fails(&format!("get {key}"), 2, "the link names no peer");
    host.fails(&format!("get {}", daemon.link(&key)), 1, "folder");
    assert_eq!(names(&host.path("")), ["pipe"]);
}
