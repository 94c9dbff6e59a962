//! Many peers: sharing work, finding each other, and knowing where the data is.

use crate::harness::*;

fn connected(host: &Host) -> Vec<String> {
    let peers = host.json("peers");
    let peers = peers.as_array().unwrap().iter().filter(|peer| peer["feeds"] == 1);
    peers.map(|peer| peer["id"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn two_halves_make_a_whole_while_the_writer_is_away() {
    let content = random_bytes(1, 8 << 20);
    let ((writer, key), [first, second, third]) =
        (Host::with_feed(&content), [(); 3].map(|()| Host::new()));
    let source = writer.daemon();
    first.ok(&format!("subscribe {} --blocks ..1000 --wait", source.link(&key)));
    second.ok(&format!("subscribe {} --blocks 1000.. --wait", source.link(&key)));
    source.stop();
    let (first, second) = (first.daemon(), second.daemon());
    assert!(third.ok(&format!("cat {} --peer {}", first.link(&key), second.address)) == content);
}

#[test]
fn a_swarm_outlives_the_address_in_its_link_and_a_restart() {
    let ((writer, key), hosts) = (Host::with_feed(b"first "), [(); 3].map(|()| Host::new()));
    let source = writer.daemon();
    let daemons = hosts.each_ref().map(|host| {
        let daemon = host.daemon();
        host.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
        daemon
    });
    eventually("they find each other", || hosts.iter().all(|host| connected(host).len() == 3));
    let addresses = daemons.map(Daemon::stop);
    // The writer moves, and only one of them is told where.
    let _old_port = std::net::UdpSocket::bind(source.stop()).unwrap();
    let source = writer.daemon();
    let _daemons = [0, 1, 2].map(|at| hosts[at].daemon_at(&addresses[at]));
    hosts[0].ok(&format!("subscribe log --peer {}", source.address));
    writer.append("log", b"second");
    hosts.iter().for_each(|host| host.wait_for("log", "held_blocks", 2));
}

#[test]
fn peers_are_not_made_known_across_an_allowlist_or_against_their_will() {
    for case in [
        "the writer has an allowlist",
        "the first has an allowlist",
        "the first opts out",
        "nothing forbids it",
    ] {
        let ((writer, key), [first, second]) =
            (Host::with_feed(b"x"), [(); 2].map(|()| Host::new()));
        match case {
            "the writer has an allowlist" => {
                _ = writer.ok(&format!("allow log {} {}", first.text("id"), second.text("id")))
            }
            "the first has an allowlist" => {
                first.configure(&format!("allow = ['{}']", writer.text("id")))
            }
            "the first opts out" => first.configure("[discovery]\npeer_exchange = false"),
            _ => {}
        }
        let daemons = [&writer, &first, &second].map(Host::daemon);
        // The list of peers comes before the head, so it has been handled by the end of this.
        [&first, &second]
            .iter()
            .for_each(|host| _ = host.ok(&format!("subscribe {} --wait", daemons[0].link(&key))));
        let is_known = second.text("peers").contains(&daemons[1].address);
        assert_eq!(is_known, case == "nothing forbids it", "{case}");
    }
}

#[test]
fn a_key_alone_finds_the_writer_through_a_local_dht() {
    let dht = mainline::Testnet::builder(5).build().unwrap();
    let ((writer, key), subscriber, reader) = (Host::with_feed(b"found"), Host::new(), Host::new());
    let config = format!("[discovery]\ndht = true\ndht_bootstrap = {:?}", dht.bootstrap);
    assert!(dht.bootstrap.iter().all(|node| node.starts_with("127.0.0.1:")));
    [&writer, &subscriber, &reader].iter().for_each(|host| host.configure(&config));
    let _daemons =
        (subscriber.daemon(), subscriber.ok(&format!("subscribe {key}")), writer.daemon());
    subscriber.wait_for(&key, "held_blocks", 1);
    assert_eq!(reader.ok(&format!("cat {key}")), b"found");
}

#[test]
fn wait_counts_only_peers_that_hold_everything_durably() {
    let ((writer, key), whole, partial) = (Host::with_feed(&[1; 10_000]), Host::new(), Host::new());
    writer.fails("wait log --replicas 1", 1, "no daemon is running");
    let (source, follower, _partial) = (writer.daemon(), whole.daemon(), partial.daemon());
    whole.ok(&format!("subscribe {}", source.link(&key)));
    partial.ok(&format!("subscribe {} --blocks ..1 --wait", source.link(&key)));
    writer.append("log", b"more");
    writer.ok("wait log --replicas 1");
    writer.fails("wait log --replicas 2 --timeout 300ms", 1, "only 1 of 2 peers hold all 4 blocks");

    let status = writer.json("status");
    let mut lags: Vec<_> = status["connections"]
        .as_array()
        .unwrap()
        .iter()
        .map(|peer| peer["shared"][0]["lag"].as_u64())
        .collect();
    lags.sort();
    assert_eq!(lags, [Some(0), Some(3)]);
    source.stop();
    follower.kill();
    assert_eq!(whole.json(&format!("info {key}"))["held_blocks"], 4);
}

#[test]
fn doctor_names_what_keeps_a_feed_from_moving() {
    let ((writer, key), partial, host) = (Host::with_feed(&[1; 10_000]), Host::new(), Host::new());
    let source = writer.daemon();
    partial.ok(&format!("subscribe {} --blocks ..1 --wait", source.link(&key)));
    assert!(writer.text("doctor").contains("ok    feed log"));
    let (gone, daemon) = (source.stop(), partial.daemon());
    host.ok(&format!("subscribe {} --name log --peer {gone}", daemon.link(&key)));
    host.ok(&format!("subscribe {} --name other", daemon.link(&Host::new().text("create other"))));

    let report = String::from_utf8(host.fails("doctor", 1, "checks failed").stdout).unwrap();
    for finding in [
        "FAIL  daemon: not running".to_owned(),
        format!("FAIL  peer {gone}: no answer"),
        format!("ok    peer {}: connected", daemon.address),
        "FAIL  feed log: no connected peer has 2 of the missing blocks, such as 1..3".to_owned(),
        format!("FAIL  feed other: {} lacks this feed", daemon.address),
    ] {
        assert!(report.contains(&finding), "{finding}\n{report}");
    }
}
