//! Running as a service: reloads, metrics, systemd and generated help.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::harness::*;

#[test]
fn sighup_applies_a_good_config_and_keeps_the_old_one_for_a_bad_one() {
    let ((writer, key), host) = (Host::with_feed(b"x"), Host::new());
    let (source, daemon) = (writer.daemon(), host.daemon());
    let reload = |text: &str, event: &str| {
        let before = daemon.events(event).len();
        host.configure(text);
        daemon.process.signal(Signal::HUP);
        eventually(event, || daemon.events(event).len() > before);
        daemon.events(event).pop().unwrap()
    };
    let table =
        |name: &str| format!("[[subscription]]\nfeed = '{}'\nname = '{name}'\n", source.link(&key));
    reload(&format!("{}[network]\nudp_buffer = 1", table("log")), "config reloaded");
    assert_eq!(
        daemon.wait_for_event("config changes need a restart")["keys"],
        "network.udp_buffer"
    );
    host.wait_for("log", "held_blocks", 1);

    assert!(
        reload("\nnonsense = 1", "config not reloaded")["error"]
            .as_str()
            .unwrap()
            .contains("line 2")
    );
    host.fails("config check", 1, "line 2");
    host.ok("create taken");
    reload(&table("taken"), "config not reloaded");
    writer.append("log", b"y");
    host.wait_for("log", "held_blocks", 2);

    reload(&format!("allow = ['{}']", Host::new().text("id")), "config reloaded");
    assert!(daemon.wait_for_event("peer left")["reason"].as_str().unwrap().contains("not allowed"));
    assert!(
        host.json("info log")["subscribed"] == false
            && host.text("config check").ends_with("is valid")
    );
}

#[test]
fn a_rate_limit_holds_a_transfer_back_until_it_is_lifted() {
    for limited in ["upload", "download"] {
        let ((writer, key), host) = (Host::with_feed(&vec![1; 8 << 20]), Host::new());
        let at = usize::from(limited == "download");
        [&writer, &host][at].configure(&format!("[network]\n{limited}_limit = '10KB'"));
        let daemons = [writer.daemon(), host.daemon()];
        host.fails(
            &format!("subscribe {} --name log --wait --timeout 1s", daemons[0].link(&key)),
            1,
            "in time",
        );
        [&writer, &host][at].configure("");
        daemons[at].process.signal(Signal::HUP);
        host.wait_for("log", "held_blocks", 2048);
    }
}

#[test]
fn metrics_and_health_are_served_only_when_configured() {
    let host = Host::new();
    let key = host.text("create a\"b\\c");
    host.append(&key, b"12345");
    assert!(host.daemon().events("serving metrics").is_empty());
    host.configure("[metrics]\nlisten = '127.0.0.1:0'");
    let daemon = host.daemon();
    Host::new().ok(&format!("cat {}", daemon.link(&key)));
    eventually("the bytes are counted", || {
        daemon.get("/metrics").contains("\nfeedmesh_served_bytes_total 5\n")
    });
    let page = daemon.get("/metrics");
    assert!(
        page.contains(r#"feedmesh_feed_length_bytes{feed="a\"b\\c"} 5"#) && !page.contains(&key),
        "{page}"
    );
    assert!(
        daemon.get("/health").starts_with("HTTP/1.1 200")
            && daemon.get("/other").starts_with("HTTP/1.1 404")
    );

    daemon.stop();
    fs::remove_file(host.feed_file(&key, "tree")).unwrap();
    assert!(host.daemon().get("/health").starts_with("HTTP/1.1 503"));
}

#[test]
fn systemd_is_told_when_the_daemon_is_ready_and_the_group_can_be_let_in() {
    let (host, folder) = (Host::new(), tempfile::tempdir().unwrap());
    host.configure("[control]\ngroup_access = true");
    let (path, mut message) = (folder.path().join("notify"), [0; 64]);
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let daemon = Process(
        host.command("daemon --listen 127.0.0.1:0")
            .env("NOTIFY_SOCKET", path)
            .env("RUST_LOG", "off")
            .spawn()
            .unwrap(),
    );
    let mut next = || {
        systemd
            .recv(&mut message)
            .map(|length| String::from_utf8_lossy(&message[..length]).into_owned())
            .unwrap()
    };
    assert_eq!(next(), "READY=1\n");
    assert_eq!(
        fs::metadata(host.home().join("control.sock")).unwrap().permissions().mode() & 0o777,
        0o660
    );
    daemon.signal(Signal::TERM);
    assert_eq!(next(), "STOPPING=1\n");
}

#[test]
fn completions_and_man_pages_cover_the_commands() {
    let host = Host::new();
    assert!(
        ["bash", "zsh", "fish"]
            .iter()
            .all(|shell| host.text(&format!("completions {shell}")).contains("check-proof"))
    );
    assert!(host.text("man").contains("subscribe"));
    host.ok("man new/man1");
    assert!(host.path("new/man1/feedmesh-folder-checkout.1").exists() && !host.home().exists());
}
