//! `feedmesh folder`.

mod commands;
mod mirroring;
mod pruning;
mod publishing;

use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use crate::harness::*;

fn write(host: &Host, path: &str, content: impl AsRef<[u8]>) {
    fs::create_dir_all(host.path(path).parent().unwrap()).unwrap();
    fs::write(host.path(path), content).unwrap();
}

/// A host whose directory `src` is version 1 of the feed `site`.
fn with_folder() -> (Host, String) {
    let host = Host::new();
    let key = host.text("create site --kind folder");
    write(&host, "src/large", random_bytes(1, 300_000));
    write(&host, "src/docs/a", "a");
    write(&host, "src/docs/empty", "");
    (0..50).for_each(|index| write(&host, &format!("src/many/{index:02}"), index.to_string()));
    fs::create_dir(host.path("src/hollow")).unwrap();
    symlink("docs/a", host.path("src/link")).unwrap();
    fs::set_permissions(host.path("src/docs/a"), PermissionsExt::from_mode(0o755)).unwrap();
    host.ok("folder commit site src");
    (host, key)
}

fn are_equal(a: &Path, b: &Path) -> bool {
    Command::new("diff")
        .args(["-r", "--no-dereference"])
        .args([a, b])
        .output()
        .unwrap()
        .status
        .success()
}

fn chmod(host: &Host, path: &str, mode: u32) {
    fs::set_permissions(host.path(path), PermissionsExt::from_mode(mode)).unwrap();
}

fn read(host: &Host, path: &str) -> String {
    fs::read_to_string(host.path(path)).unwrap_or_default()
}

fn publish(host: &Host, more: &str) -> Daemon {
    host.configure(&format!("[[publish]]\nname = 'site'\ndir = {:?}\n{more}", host.path("src")));
    host.daemon()
}

fn is_published(host: &Host, path: &str, content: &str) -> bool {
    host.run(&format!("folder cat site {path}"), &[]).stdout == content.as_bytes()
}
