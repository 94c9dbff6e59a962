//! The log, `status`, `doctor`, `/health` and the metrics agree on the state of each job.

use std::fs;
use std::time::SystemTime;

use serde_json::Value;

use crate::harness::*;

const METRICS: &str = "[metrics]\nlisten = '127.0.0.1:0'\n";

/// The host's only job, once it is in `state`.
#[track_caller]
fn job_in(state: &str, host: &Host) -> Value {
    let mut jobs = Value::Null;
    eventually(&format!("the job is {state}"), || {
        jobs = host.json("status")["jobs"].take();
        jobs[0]["state"] == state
    });
    assert_eq!(jobs.as_array().unwrap().len(), 1, "{jobs}");
    jobs[0].take()
}

fn on_one_line(output: &[u8]) -> String {
    String::from_utf8_lossy(output).split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Every report shows the host's only job in `state`, and names `cause`.
#[track_caller]
fn assert_stuck(host: &Host, daemon: &Daemon, state: &str, event: &str, cause: &str) {
    let logged = daemon.wait_for_event(event);
    let job = job_in(state, host);
    assert_eq!([&logged["job"], &logged["feed"]], [&job["kind"], &job["feed"]]);
    let reports = [
        logged["error"].to_string(),
        job["error"].to_string(),
        on_one_line(&host.ok("status")),
        on_one_line(&host.fails("doctor", 1, "").stdout),
    ];
    for report in reports {
        assert!(report.contains(cause), "{report}");
    }
    assert!(humantime::parse_rfc3339(job["since"].as_str().unwrap()).unwrap() <= SystemTime::now());

    let health = if state == "failing" { "HTTP/1.1 503" } else { "HTTP/1.1 200" };
    assert!(daemon.get("/health").starts_with(health));
    let metrics = daemon.get("/metrics");
    let labels = format!("kind={},feed={},state={}", job["kind"], job["feed"], job["state"]);
    assert!(metrics.contains(&format!("feedmesh_jobs{{state=\"{state}\"}} 1\n")), "{metrics}");
    assert!(metrics.contains(&format!("feedmesh_job_stuck_seconds{{{labels}}}")), "{metrics}");
}

#[track_caller]
fn assert_recovers(host: &Host, daemon: &Daemon) {
    daemon.wait_for_event("job working");
    assert_eq!(job_in("working", host)["error"], Value::Null);
    assert!(daemon.get("/health").starts_with("HTTP/1.1 200"));
    assert!(!daemon.get("/metrics").contains("\nfeedmesh_job_stuck_seconds"));
    assert!(!host.text("doctor").contains("FAIL"));
}

/// A host with a folder named "site" that holds one file.
fn publisher() -> (Host, String) {
    let host = Host::new();
    let key = host.text("create site --kind folder");
    fs::create_dir(host.path("site")).unwrap();
    fs::write(host.path("site/page"), "published").unwrap();
    host.ok("folder commit site site");
    (host, key)
}

fn mirror_of(link: &str) -> Host {
    let host = Host::new();
    let dir = host.path("copy");
    host.configure(&format!("{METRICS}[[mirror]]\nfeed = '{link}'\ndir = {dir:?}"));
    host
}

#[test]
fn a_directory_that_cannot_be_published_fails_everywhere_until_it_can() {
    let host = Host::new();
    let dir = host.path("site");
    host.configure(&format!("{METRICS}[[publish]]\nname = 'site'\ndir = {dir:?}"));
    let daemon = host.daemon();
    assert_stuck(&host, &daemon, "failing", "folder not committed", "No such file");
    assert!(host.json("info site")["problem"].is_string());

    fs::create_dir(host.path("staged")).unwrap();
    fs::write(host.path("staged/page"), "late").unwrap();
    fs::rename(host.path("staged"), &dir).unwrap();
    assert_recovers(&host, &daemon);
    assert_eq!(host.text("folder cat site page"), "late");
    assert_eq!(daemon.events("folder not committed").len(), 1, "a state is logged once");

    daemon.stop();
    assert_eq!(job_in("waiting", &host)["error"], "no daemon is running");
}

#[test]
fn a_mirror_that_cannot_write_fails_everywhere_until_it_can() {
    let (writer, key) = publisher();
    let source = writer.daemon();
    let host = mirror_of(&source.link(&key));
    fs::write(host.path("copy"), "a file in the way").unwrap();
    let daemon = host.daemon();
    assert_stuck(&host, &daemon, "failing", "folder not checked out", "copy");

    fs::remove_file(host.path("copy")).unwrap();
    assert_recovers(&host, &daemon);
    assert_eq!(fs::read(host.path("copy/page")).unwrap(), b"published");
}

#[test]
fn a_mirror_with_a_local_file_in_its_way_is_not_called_up_to_date() {
    let (writer, key) = publisher();
    let source = writer.daemon();
    let host = mirror_of(&source.link(&key));
    fs::create_dir(host.path("copy")).unwrap();
    // It even has the size and the time of the published one.
    fs::write(host.path("copy/page"), "differing").unwrap();
    let time = fs::metadata(writer.path("site/page")).unwrap().modified().unwrap();
    fs::File::open(host.path("copy/page")).unwrap().set_modified(time).unwrap();
    assert_stuck(&host, &host.daemon(), "waiting", "job waiting", "local files are in the way");
    host.fails(&format!("folder checkout {key} copy"), 1, "conflict at page");
    assert_eq!(fs::read(host.path("copy/page")).unwrap(), b"differing");
}

#[test]
fn a_mirror_whose_peer_has_gone_waits_and_stays_healthy() {
    let (writer, key) = publisher();
    let source = writer.daemon();
    let host = mirror_of(&source.link(&key));
    let daemon = host.daemon();
    daemon.wait_for_event("folder checked out");
    let address = source.stop();
    assert_stuck(&host, &daemon, "waiting", "job waiting", "no peer shares it");

    let _source = writer.daemon_at(&address);
    assert_recovers(&host, &daemon);
}

#[test]
fn a_subscription_without_a_peer_waits_until_it_gets_one() {
    let ((writer, key), host) = (Host::with_feed(b"content"), Host::new());
    host.configure(METRICS);
    let (source, daemon) = (writer.daemon(), host.daemon());
    assert!(host.warnings(&format!("subscribe {key} --name log")).contains("no peer is known"));
    assert_stuck(&host, &daemon, "waiting", "job waiting", "no peer is known");

    host.ok(&format!("peers add log {}", source.address));
    assert_recovers(&host, &daemon);
    host.ok("unsubscribe log");
    assert_eq!(host.json("status")["jobs"], serde_json::json!([]));
}

#[test]
fn a_subscription_waits_for_blocks_that_no_peer_has() {
    let ((writer, key), host) = (Host::with_feed(&random_bytes(1, 10 * 4096)), Host::new());
    writer.ok("clear log --blocks 2..5 --force");
    host.configure(METRICS);
    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --name log", source.link(&key)));
    let cause = "no connected peer has 3 of the missing blocks, such as 2..5";
    assert_stuck(&host, &daemon, "waiting", "job waiting", cause);
}

#[test]
fn a_subscription_at_its_size_cap_fails_until_the_cap_is_lifted() {
    let ((writer, key), host) = (Host::with_feed(&random_bytes(1, 3 << 20)), Host::new());
    host.configure(METRICS);
    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {} --name log --max-size 1MiB", source.link(&key)));
    assert_stuck(&host, &daemon, "failing", "job failing", "size cap");

    host.ok("subscribe log --wait");
    assert_recovers(&host, &daemon);
}

#[test]
fn a_mirror_that_has_never_reached_its_peer_waits_and_shows_no_key() {
    let ((_, key), host) = (publisher(), Host::new());
    let (link, dir) = (format!("feedmesh://{key}?peer=127.0.0.1:1"), host.path(&key));
    host.configure(&format!("{METRICS}[[mirror]]\nfeed = '{link}'\ndir = {dir:?}"));
    let daemon = host.daemon();
    assert_stuck(&host, &daemon, "waiting", "job waiting", "no peer shares it");
    let shown = daemon.log() + &on_one_line(&host.run("doctor", b"").stdout);
    assert!(!shown.contains(&key[8..24]), "{shown}");
}

#[test]
fn a_second_directory_for_one_feed_fails_instead_of_undoing_the_first() {
    let (host, _) = publisher();
    fs::create_dir(host.path("other")).unwrap();
    fs::write(host.path("other/file"), "other").unwrap();
    let table = |dir: &str| format!("[[publish]]\nname = 'site'\ndir = {:?}\n", host.path(dir));
    host.configure(&(table("site") + &table("other")));
    let stopped = host.daemon().wait_for_event("folder sync stopped")["error"].to_string();
    assert!(stopped.contains("an earlier table publishes"), "{stopped}");
    assert_eq!(host.json("folder log site").as_array().unwrap().len(), 1);
}

#[test]
fn a_remove_that_fails_leaves_the_feeds_job_working() {
    let (host, key) = publisher();
    host.configure(&format!("[[publish]]\nname = 'site'\ndir = {:?}", host.path("site")));
    let daemon = host.daemon();
    // The feed's folder cannot be moved onto one that has entries.
    fs::create_dir_all(host.home().join("feeds/.staging").join(key).join("entry")).unwrap();
    host.fails("remove site --force", 1, "cannot delete");
    fs::write(host.path("site/later"), "later").unwrap();
    eventually("it is committed", || host.text("folder ls site") == "later\npage");
    assert_eq!(daemon.events("folder sync stopped").len(), 0);
}

#[test]
fn a_dht_that_does_not_answer_is_logged_once() {
    let host = Host::new();
    host.configure("[discovery]\ndht = true\ndht_bootstrap = ['127.0.0.1:1']");
    let daemon = host.daemon();
    assert_eq!(daemon.wait_for_event("cannot join the DHT")["job"], "dht");
    assert_eq!(job_in("waiting", &host)["error"], "no node of the DHT answers");
    assert!(!daemon.log().contains("ERROR"), "{}", daemon.log());
}
