//! A daemon with mounts of its own: another view than its commands, the service's paths, no inode.

use std::fs;

use super::namespace::{Mounts, with_private_mounts};
use crate::harness::*;
use crate::running::*;

#[test]
#[ignore = "needs root"]
fn a_path_that_the_daemon_sees_differently_is_refused() {
    let (host, _) = Host::with_feed(b"content");
    host.ok("create site --kind folder");
    for folder in ["private/inner", "frozen", "bound/other", "same/self"] {
        fs::create_dir_all(host.path(folder)).unwrap();
    }
    let daemon = with_private_mounts(
        &host,
        r#"mount -t tmpfs none private
        mount --bind -o ro frozen frozen
        mount --bind frozen bound/other
        mount --bind same/self same/self
        exec "$0" daemon --listen 127.0.0.1:0"#,
    );
    daemon.wait_until_it_says("listening");
    for line in [
        "export log private/new/backup",
        "import private --name copy",
        "folder commit site private --watch",
        "folder checkout site private/copy --follow",
    ] {
        host.fails(line, 1, "the daemon sees another");
    }
    host.fails("folder commit site .", 1, "the daemon sees another");
    host.fails("folder commit site bound", 1, "the daemon sees another");
    host.ok("folder commit site same");
    host.fails("folder commit site private/inner", 1, "the daemon does not see");
    host.fails("export log frozen/backup", 1, "its view of the file system");
    host.ok("export log shared/backup");
    assert!(host.path("shared/backup/data").exists());
}

#[test]
#[ignore = "needs root"]
fn a_mount_below_the_directory_that_the_daemon_lacks_is_refused() {
    let mut host = Host::new();
    host.ok("create site --kind folder");
    fs::create_dir_all(host.path("site/a drive")).unwrap();
    let _daemon = host.daemon();
    let _mounts = Mounts::enter(&mut host, "mount -t tmpfs none 'site/a drive'");
    let line = format!("folder commit site {}", host.path("site").display());
    host.fails(&line, 1, "site/a drive than this command");
}

#[test]
#[ignore = "needs root"]
fn a_mirror_whose_drive_is_unmounted_fails_and_writes_nothing_below_it() {
    let mut host = Host::new();
    let (site, drive) = (host.path("site"), host.path("drive"));
    for folder in [&site, &drive] {
        fs::create_dir(folder).unwrap();
    }
    host.configure(&format!(
        "[[publish]]\nname = 'site'\ndir = {site:?}\n[[mirror]]\nfeed = 'site'\ndir = {:?}",
        drive.join("copy")
    ));
    let mounts = Mounts::enter(&mut host, "mount -t tmpfs none drive");
    let daemon = host.daemon();
    daemon.wait_for_event("folder checked out");
    mounts.unmount(&drive);
    fs::write(site.join("page"), "new").unwrap();
    let error = daemon.wait_for_event("folder not checked out")["error"].to_string();
    assert!(error.contains("no longer mounted") && !drive.join("copy").exists(), "{error}");
}

#[test]
#[ignore = "needs root"]
fn a_writer_that_was_killed_before_its_disk_turned_read_only_can_be_imported() {
    let mut host = Host::new();
    let (key, daemon) = (host.text("create log"), host.daemon());
    host.append("log", b"content");
    daemon.kill();
    let _mounts = Mounts::enter(&mut host, "mount --bind -o ro home home");
    let rescue = format!("--home {}", host.path("rescue").display());
    host.ok(&format!("{rescue} import {} --name log", host.feed_file(&key, "").display()));
    assert_eq!(host.text(&format!("{rescue} cat log")), "content");
}

#[test]
#[ignore = "needs root"]
fn a_home_that_has_turned_read_only_can_be_read_and_exported() {
    let (mut host, _) = Host::with_feed(b"content");
    let _mounts = Mounts::enter(&mut host, "mount --bind -o ro home home");
    assert_eq!(host.text("cat log"), "content");
    host.ok(&format!("export log {} --with-secret", host.path("rescued").display()));
    assert_eq!(fs::read(host.path("rescued/data")).unwrap(), b"content");
    host.fails("append log", 1, "Read-only file system");
    let findings = host.fails("doctor", 1, "").stdout;
    assert!(String::from_utf8_lossy(&findings).contains("read-only"));
}

#[test]
#[ignore = "needs root"]
fn the_services_home_has_the_services_config() {
    let script = r#"mount -t tmpfs none /var/lib
        mount -t tmpfs none /etc
        mkdir /etc/feedmesh
        echo "advertise = ['service']" >/etc/feedmesh/feedmesh.toml
        for home in /var/lib/feedmesh/ /var/lib/other; do
            "$0" --home $home create log >/dev/null
            "$0" --home $home link log
        done"#;
    let host = Host::new();
    let mut shell = with_private_mounts(&host, script);
    let links = String::from_utf8(read_all(shell.stdout())).unwrap();
    shell.ends_with(0, "");
    let is_advertised: Vec<_> = links.lines().map(|link| link.ends_with("service:7733")).collect();
    assert_eq!(is_advertised, [true, false]);
}

#[test]
#[ignore = "needs root"]
fn the_socket_is_made_without_a_free_block_or_inode() {
    let script = r#"mkdir home
        mount -t tmpfs -o size=1m,nr_inodes=64 none home
        "$0" create log
        touch named.toml
        for round in 1 2; do
            cat /dev/zero >>home/filler || true
            touch home/$round-{1..64} || true
            "$0" --config named.toml daemon --listen 127.0.0.1:0 &
            trap 'kill $!' EXIT
            timeout 60 bash -c 'until "$0" status --json | grep -q running.:true; do :; done' "$0"
            kill $!
            wait $!
            trap - EXIT
        done"#;
    let host = Host::new();
    with_private_mounts(&host, script).ends_with(0, "cannot record the config's path");
}
