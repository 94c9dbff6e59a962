//! Text as any editor saves it, and input that never ends.

use std::fs;
use std::os::unix::fs::symlink;

use crate::harness::*;

/// `text` with each kind of line end, with and without a byte-order mark, in each encoding.
fn saved_forms(text: &str) -> Vec<Vec<u8>> {
    let mut forms = Vec::new();
    for (mark, line_end) in [("", "\r"), ("", "\r\n"), ("\u{feff}", "\n"), ("\u{feff}", "\r")] {
        let saved = format!("{mark}{}", text.replace('\n', line_end));
        for bytes in [u16::to_le_bytes, u16::to_be_bytes] {
            forms.push(saved.encode_utf16().flat_map(bytes).collect());
        }
        forms.push(saved.into_bytes());
    }
    forms
}

#[test]
fn a_config_means_the_same_in_every_form() {
    let (host, key) = Host::with_feed(b"");
    for form in saved_forms("# café\nadvertise = [\n'saved.example',\n]\n") {
        fs::write(host.home().join("feedmesh.toml"), form).unwrap();
        assert_eq!(host.text("link log"), format!("feedmesh://{key}?peer=saved.example:7733"));
    }
}

#[test]
fn a_load_means_the_same_in_every_form() {
    let host = Host::new();
    let text = "{\"key\": \"a\", \"value\": \"café\"}\n\n{\"key\": \"b\", \"value\": \"\\r\"}\n";
    let root_after = |name: &str, form: &[u8]| {
        host.ok(&format!("create {name} --kind kv"));
        host.feed(&format!("kv load {name} -"), form);
        host.text(&format!("kv root {name}"))
    };
    let clean = root_after("clean", text.as_bytes());
    assert_eq!(host.ok("kv get clean b"), b"\r");
    for (number, form) in saved_forms(text).iter().enumerate() {
        assert_eq!(root_after(&format!("map-{number}"), form), clean);
    }
}

#[test]
fn an_ignore_file_means_the_same_in_every_form() {
    let host = Host::new();
    host.ok("create site --kind folder");
    fs::create_dir(host.path("site")).unwrap();
    for name in ["café", "kept", "last", "other.tmp"] {
        fs::write(host.path("site").join(name), name).unwrap();
    }
    for form in saved_forms("*.tmp\n# a comment\ncafé\nlast") {
        fs::write(host.path("site/.feedmeshignore"), form).unwrap();
        host.ok("folder commit site site");
        assert_eq!(host.text("folder ls site"), ".feedmeshignore\nkept");
    }
}

#[test]
fn input_without_an_end_meets_a_stated_limit_and_changes_nothing() {
    let mut host = Host::new();
    host.ok("create map --kind kv");
    host.prelude = "ulimit -v 2000000; exec </dev/zero";
    for line in ["config check -", "kv load map -", "kv put map key"] {
        host.fails(line, 1, "limit");
    }
    assert_eq!(host.json("kv root map")["version"], 0);
}

#[test]
fn a_line_without_an_end_is_refused_before_it_fills_the_disk() {
    let (mut host, _) = Host::with_feed(b"");
    host.prelude = "ulimit -v 2000000; exec < <(head -c 600M /dev/zero)";
    host.fails("append log --lines", 1, "limit of 512 MiB; if the input is not text");
    assert_eq!(host.json("info log")["length"], 31);
}

#[test]
fn a_file_of_the_home_without_an_end_harms_only_its_feed() {
    let (mut host, key) = Host::with_feed(b"");
    host.prelude = "ulimit -v 2000000";
    fs::remove_file(host.feed_file(&key, "feed.json")).unwrap();
    symlink("/dev/zero", host.feed_file(&key, "feed.json")).unwrap();
    host.fails(&format!("cat {key}"), 1, "limit of 64 MiB");
    host.ok("create other");
}
