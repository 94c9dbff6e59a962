//! Which home and which config a command uses, and what it says when it is given a wrong one.

use std::fs;

use serde_json::json;

use crate::harness::*;
use crate::running::*;

#[test]
fn only_commands_that_bring_something_make_a_home() {
    let (writer, key) = Host::with_feed(b"content");
    for is_a_folder in [false, true] {
        let host = Host::new();
        if is_a_folder {
            fs::create_dir(host.home()).unwrap();
        }
        for line in ["append log", "info log", "doctor", "kv get map key", "remove log", "link log"]
        {
            host.fails(line, 1, "there is no home at");
        }
        host.fails("cat log", 1, "no feed named \"log\"");
        let output = host.fails(&format!("cat {key}"), 1, "no feed with the key");
        assert!(!String::from_utf8_lossy(&output.stderr).contains(&key[..9]));
        for line in ["list --json", "peers --json"] {
            assert_eq!(host.fails(line, 0, host.home().to_str().unwrap()).stdout, b"[]\n");
        }
        let (status, real) = (host.json("status"), writer.json("status"));
        assert_eq!((&status["running"], &status["id"]), (&json!(false), &json!(null)));
        assert!(real.as_object().unwrap().keys().all(|field| status.get(field).is_some()));
        assert_eq!(fs::read_dir(host.home()).map(Iterator::count).ok(), is_a_folder.then_some(0));
    }
    let daemon = writer.daemon();
    let declaration = format!("[[subscription]]\nfeed = '{}'", daemon.link(&key));
    for config in [format!("peers = ['{}']", daemon.address), declaration] {
        let host = Host::new();
        fs::write(host.path("named.toml"), config).unwrap();
        host.fails("--config named.toml cat log", 1, "there is no home at");
        assert_eq!(host.ok(&format!("--config named.toml cat {key}")), b"content");
    }
}

#[test]
fn commands_use_the_config_that_the_daemon_was_started_with() {
    let (mut host, _) = Host::with_feed(b"x");
    let advertise = |name: &str| format!("advertise = ['{name}']");
    let service = host.path("service.toml");
    host.configure(&advertise("home"));
    fs::write(&service, advertise("service")).unwrap();
    fs::write(host.path("named.toml"), advertise("named")).unwrap();
    host.prelude = "export FEEDMESH_CONFIG=service.toml";
    host.daemon().stop();
    host.prelude = "";
    assert!(host.text("link log").ends_with("service:7733"));
    assert!(host.text("--config named.toml link log").ends_with("named:7733"));
    assert_eq!(host.json("config check")["path"], json!(service.canonicalize().unwrap()));

    fs::write(&service, "nonsense = 1").unwrap();
    host.fails("link log", 1, "service.toml, line 1");
    fs::remove_file(&service).unwrap();
    assert!(host.fails("link log", 0, "service.toml is gone").stdout.ends_with(b"home:7733\n"));

    fs::write(&service, advertise("service")).unwrap();
    host.daemon().stop();
    assert!(host.text("link log").ends_with("home:7733"));
}

#[test]
fn config_reload_reports_what_the_daemon_made_of_it() {
    let (host, _) = Host::with_feed(b"line\n");
    host.fails("config reload", 1, "no daemon is running");
    let hosting = host.follow("cat log --follow");
    hosting.line();
    host.fails("config reload", 1, "no daemon is running");

    let _daemon = host.daemon();
    host.configure("advertise = ['new']\n[network]\nudp_buffer = 1");
    assert!(host.text("config reload").ends_with("need a restart: network.udp_buffer"));
    assert_eq!(host.json("config reload"), json!({ "needs_restart": ["network.udp_buffer"] }));
    host.configure("\nnonsense = 1");
    host.fails("config reload", 1, "line 2");
    assert!(host.text("link log").ends_with("new:7733"));
}

#[test]
fn a_daemon_without_its_socket_serves_peers_and_keeps_trying() {
    let (host, key) = Host::with_feed(b"served");
    let (address, socket) = (host.daemon().stop(), host.home().join("control.sock"));
    fs::create_dir(&socket).unwrap();
    let daemon = Running::start(host.command(&format!("daemon --listen {address}")));
    daemon.wait_until_it_says("cannot create the control socket");
    assert_eq!(Host::new().ok(&format!("cat {key} --peer {address}")), b"served");
    fs::remove_dir(socket).unwrap();
    assert_eq!(host.json("status")["running"], true);
}

#[test]
fn wrong_usage_shows_only_the_start_of_a_key() {
    let (host, key) = Host::with_feed(b"x");
    for line in [
        format!("cat feedmesh://{key}?peer=host:port"),
        format!("cat {}O{}", &key[..30], &key[31..]),
        format!("cat log {key}"),
        key.clone(),
    ] {
        let stderr = host.fails(&line, 2, &format!("{}*", &key[..8])).stderr;
        let stderr = String::from_utf8(stderr).unwrap();
        assert!((1..56).all(|at| !stderr.contains(&key[at..at + 8])), "{stderr}");
    }
}
