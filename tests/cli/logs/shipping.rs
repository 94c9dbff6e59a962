//! `ship` and `[[ship]]`.

use std::fs::{self, File};
use std::io::Write;

use serde_json::json;

use super::numbered;
use crate::harness::*;
use crate::running::*;

fn write(host: &Host, text: &str) {
    let file = File::options().append(true).create(true).open(host.path("app.log"));
    file.unwrap().write_all(text.as_bytes()).unwrap();
}

fn rotate(host: &Host) {
    let path = |number: u32| host.path(&format!("app.log.{number}"));
    (1..30).rev().for_each(|number| _ = fs::rename(path(number), path(number + 1)));
    fs::rename(host.path("app.log"), path(1)).unwrap();
}

fn shipping_host() -> Host {
    let host = Host::new();
    host.configure(&format!("[[ship]]\nname = 'app'\nfile = {:?}", host.path("app.log")));
    host
}

#[test]
fn once_goes_on_where_it_stopped_under_any_name_of_the_file() {
    let (host, _) = Host::with_feed(b"");
    host.fails("ship log app.log --once", 1, "No such file");
    write(&host, "1\n2\n3");
    assert!(host.warnings("ship log app.log --once").contains("has no end yet"));
    host.append("log", b"by hand\n");
    write(&host, "\n4\n");
    rotate(&host);
    write(&host, "5\n");
    assert_eq!(
        host.json("ship log app.log --once"),
        json!({"blocks": 3, "bytes": 6, "length": 6, "possible_losses": 0})
    );

    std::os::unix::fs::symlink("app.log", host.path("current")).unwrap();
    write(&host, "6\n");
    host.ok("ship log current --once");
    host.ok("ship log app.log --once");
    assert_eq!(host.text("cat log"), "1\n2\nby hand\n3\n4\n5\n6");
}

#[test]
fn no_second_feed_is_made_while_the_name_of_a_writer_is_unknown() {
    let writer = shipping_host();
    write(&writer, "1\n");
    let daemon = writer.daemon();
    writer.wait_for("app", "length", 1);
    let key = writer.json("info app")["key"].as_str().unwrap().to_owned();
    daemon.stop();

    let record = writer.feed_file(&key, "feed.json");
    fs::write(&record, "{\"vers").unwrap();
    write(&writer, "2\n");
    let daemon = writer.daemon();
    eventually("the job says why it fails", || {
        writer.json("status")["jobs"][0]["error"].to_string().contains("feed.json cannot be read")
    });
    assert_eq!(writer.json("list").as_array().unwrap().len(), 1);
    daemon.stop();

    fs::remove_file(record).unwrap();
    writer.ok(&format!("rename {key} app"));
    let _daemon = writer.daemon();
    writer.wait_for("app", "length", 2);
    assert_eq!(writer.text(&format!("cat {key}")), "1\n2");
}

/// A host with two feeds that are both named `log`, and their keys.
fn host_with_one_name_twice() -> (Host, [String; 2]) {
    let ((host, first), (other, second)) = (Host::with_feed(b""), Host::with_feed(b""));
    fs::rename(other.feed_file(&second, ""), host.feed_file(&second, "")).unwrap();
    (host, [first, second])
}

#[test]
fn a_name_of_two_feeds_means_neither_until_one_is_renamed() {
    for renames_the_one_listed_first in [false, true] {
        let (host, mut keys) = host_with_one_name_twice();
        let file = host.path("app.log");
        host.configure(&format!("[[ship]]\nname = 'log'\nfile = {file:?}\nretain.size = '1GiB'"));
        write(&host, "1\n");
        let daemon = host.daemon();
        let reason = daemon.wait_for_event("name used twice")["reason"].to_string();
        keys.sort_by_key(|key| reason.find(&key[..8]).unwrap());
        let report = || String::from_utf8(host.run("doctor --json", b"").stdout).unwrap();
        assert!(report().contains("are both named"));
        host.fails("info log", 1, "are both named");
        let jobs = || host.json("status")["jobs"].as_array().unwrap().clone();
        eventually(
            "the job says why it fails, and is the only one",
            || matches!(&jobs()[..], [job] if job["error"].to_string().contains("are both named")),
        );

        if !renames_the_one_listed_first {
            keys.reverse();
        }
        let [renamed, kept] = keys;
        host.ok(&format!("rename {} other", &renamed[..8]));
        host.wait_for(&kept, "length", 1);
        eventually("the retention applies", || jobs().iter().any(|job| job["kind"] == "retain"));
        let other = host.json("info other");
        assert_eq!((&other["length"], &other["retain"]["size"]), (&json!(0), &json!(null)));
        assert!(!report().contains("are both named"));
    }
}

#[test]
fn a_declared_subscription_keeps_a_name_of_two_feeds_and_its_overruled_retention_stays_off() {
    let (host, [own, copied]) = host_with_one_name_twice();
    fs::remove_file(host.feed_file(&copied, "secret_key")).unwrap();
    host.ok(&format!("retain {copied} --size 2MiB"));
    let dir = host.path("mirrored");
    host.configure(&format!(
        "[[subscription]]\nfeed = '{copied}'\nname = 'log'\nretain.size = '1MiB'\n\
         [[mirror]]\nfeed = 'log'\ndir = {dir:?}\nretain.versions = 100"
    ));
    let _daemon = host.daemon();
    host.ok("config reload");
    assert_eq!(host.json(&format!("info {copied}"))["retain"]["size"], json!(null));

    host.fails(&format!("rename {copied} other"), 1, "the config names this feed");
    host.ok(&format!("rename {own} other"));
    assert_eq!(host.json("info log")["key"], copied);
}

#[test]
fn a_subscription_that_gives_its_name_to_a_job_keeps_its_own_retention() {
    let ((_, key), host) = (Host::with_feed(b""), Host::new());
    host.configure(&format!("[[subscription]]\nfeed = '{key}'\nname = 'app'"));
    let _daemon = host.daemon();

    let file = host.path("app.log");
    host.configure(&format!(
        "[[subscription]]\nfeed = '{key}'\nname = 'theirs'\nretain.size = '1GiB'\n\
         [[ship]]\nname = 'app'\nfile = {file:?}\nretain.size = '1MiB'"
    ));
    write(&host, "1\n");
    host.ok("config reload");
    host.wait_for("app", "length", 1);
    assert_eq!(host.json("info app")["retain"]["size"], 1 << 20);
    assert_eq!(host.json("info theirs")["retain"]["size"], 1 << 30);
}

#[test]
fn each_line_reaches_a_collector_once_through_kills_and_rotations() {
    let (writer, collector) = (shipping_host(), Host::new());
    let (mut source, mut sink) = (writer.daemon(), collector.daemon());
    collector.ok(&format!("subscribe {} --name app", writer.text("link app")));
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        write(&writer, &numbered(round * 4000..round * 4000 + 2000));
        let address = source.kill();
        write(&writer, &numbered(round * 4000 + 2000..round * 4000 + 4000));
        if rng.bool() {
            rotate(&writer);
        }
        source = writer.daemon_at(&address);
        if rng.bool() {
            sink = collector.daemon_at(&sink.kill());
        }
    }
    collector.wait_for("app", "held_blocks", 48_000);
    assert!(collector.ok("cat app") == numbered(0..48_000).as_bytes());
}

#[test]
fn two_shippers_of_one_file_store_each_line_once() {
    let host = shipping_host();
    let daemon = host.daemon();
    let command = Running::piped(host.command("ship app app.log"));
    command.wait_until_it_says("does not exist; waiting for it");
    for round in 0..10 {
        write(&host, &numbered(round * 100..round * 100 + 100));
        host.wait_for("app", "length", round * 100 + 100);
    }
    daemon.stop();
    write(&host, &numbered(1000..1001));
    host.wait_for("app", "length", 1001);
    assert!(host.ok("cat app") == numbered(0..1001).as_bytes());
}

#[test]
fn the_job_says_what_it_waits_for_why_it_fails_and_what_it_may_have_lost() {
    let host = shipping_host();
    let daemon = host.daemon();
    let job = || host.json("status")["jobs"][0].clone();
    eventually("it waits", || job()["error"] == "the file does not exist");
    assert_eq!((&job()["kind"], &job()["file"]), (&json!("ship"), &json!(host.path("app.log"))));

    make_fifo(&host.path("app.log"));
    let error = daemon.wait_for_event("job failing")["error"].to_string();
    assert!(error.contains("is not a regular file"), "{error}");
    fs::remove_file(host.path("app.log")).unwrap();
    write(&host, "one\n");
    host.wait_for("app", "length", 1);
    eventually("it works", || job()["state"] == "working");

    fs::write(host.path("app.log"), "2\n").unwrap();
    assert_eq!(daemon.wait_for_event("lines may be lost")["feed"], "app");
    host.wait_for("app", "length", 2);
    host.fails("rename app other", 1, "the config names this feed");
}

#[test]
fn a_feed_that_takes_no_lines_is_refused_at_once() {
    let host = Host::new();
    host.ok("create map --kind kv");
    host.fails("ship map app.log", 1, "takes commits");
    host.fails("ship map /dev/stdin", 2, "append --lines");
    host.ok("create log");
    host.fails("ship log .", 1, "not a regular file");
}

#[test]
fn a_file_that_does_not_exist_yet_is_reported_and_waited_for() {
    let (host, _) = Host::with_feed(b"");
    let _daemon = host.daemon();
    let ship = Running::piped(host.command("ship log app.log"));
    ship.wait_until_it_says("does not exist; waiting for it");
    fs::write(host.path("app.log"), "first\n").unwrap();
    host.wait_for("log", "length", 1);
}
