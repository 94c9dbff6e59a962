//! A resolver that never answers.

use super::namespace::Mounts;
use crate::harness::*;

/// Every lookup opens a FIFO that nobody writes to, and none reaches a name server.
const HANG: &str = "mkfifo hosts; mount --bind hosts /etc/hosts
    echo 'hosts: files' >nsswitch; mount --bind nsswitch /etc/nsswitch.conf";

#[test]
#[ignore = "needs root"]
fn names_that_never_resolve_hold_up_nothing_else() {
    let ((writer, key), mut host) = (Host::with_feed(b"content"), Host::new());
    let _mounts = Mounts::enter(&mut host, HANG);
    // There are more of them than threads for disk work.
    let names: String = (0..40).map(|number| format!(" --peer host-{number}.invalid")).collect();
    host.fails(&format!("cat {key}{names} --timeout 1s"), 1, "");

    let (source, daemon) = (writer.daemon(), host.daemon());
    host.ok(&format!("subscribe {key} --name log{names}"));
    host.ok(&format!("peers add log {}", source.address));
    host.wait_for("log", "held_blocks", 1);
    host.ok("create mine");
    host.ok("peers add mine host-0.invalid");
    host.append("mine", b"appended");
    let findings = String::from_utf8(host.fails("doctor mine --json", 1, "").stdout).unwrap();
    assert!(findings.contains("the resolver does not answer"), "{findings}");
    daemon.stop();
}
