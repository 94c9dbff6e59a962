//! Clients that are idle, stall, or never end.

use super::*;

#[test]
fn idle_stalled_and_following_clients_make_way_for_another() {
    let mut host = Host::new();
    host.prelude = "ulimit -n 256";
    host.ok("create site --kind folder");
    host.ok("create log");
    publish(&host, &[("large", &random_bytes(1, 24 << 20)), ("small", b"served")]);
    let gateway = Gateway::start(&host, "feeds = ['site', 'log']\nmax_clients = 8");

    let idle: Vec<_> = (0..100).map(|_| TcpStream::connect(&gateway.address).unwrap()).collect();
    assert_eq!(gateway.text("/site/small"), "served");
    assert_eq!((&idle[0]).read(&mut [0]).unwrap(), 0);

    for path in ["/site/large", "/log?follow"] {
        let mut lingering: Vec<_> = (0..8).map(|_| gateway.send("GET", path, &[])).collect();
        lingering.iter_mut().for_each(|stream| assert!(read_head(stream).contains(" 200 ")));
        assert_eq!(gateway.text("/site/small"), "served");
        host.ok("status");
    }
    let mut busy: Vec<_> = (0..8).map(|_| gateway.send("GET", "/log?follow", &[])).collect();
    busy.iter_mut().for_each(|stream| _ = read_head(stream));
    std::thread::scope(|scope| {
        let newcomer = scope.spawn(|| gateway.text("/site/small"));
        eventually("a newcomer gets in among followers that are all busy", || {
            host.append("log", b"line");
            newcomer.is_finished()
        });
    });
    let mut follower = gateway.send("GET", "/log?follow", &[]);
    read_head(&mut follower);
    gateway.daemon.stop();
    // A clean end would say that the log is over.
    assert!(follower.read_to_end(&mut Vec::new()).is_err());
}
