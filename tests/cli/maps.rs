//! `feedmesh kv`.

use std::fs;

use serde_json::json;

use crate::harness::*;

fn with_map() -> (Host, String) {
    let host = Host::new();
    let key = host.text("create map --kind kv");
    (host, key)
}

#[test]
fn every_version_of_a_map_can_be_read_here_and_from_an_empty_home() {
    let (host, key) = with_map();
    let large = random_bytes(1, 16 << 20);
    assert_eq!(host.text("kv root map"), "6e340b9cffb37a989ca544e6bb780a2c78901d3f");
    host.ok("kv put map binary tree");
    assert_eq!(
        host.json("kv put map bin number")["root"],
        "58e5cea51ec6920cc19bc58fd9b70b0564165a43"
    );
    host.feed("kv put map large", &large);
    let before = host.json("info map")["byte_length"].as_u64().unwrap();
    host.feed("kv put map larger\n", b"");
    assert!(
        host.json("info map")["byte_length"].as_u64().unwrap() < before + 4096,
        "a large value is not copied"
    );
    host.ok("kv del map binary");

    let daemon = host.daemon();
    for (reader, map) in [(&host, "map".to_owned()), (&Host::new(), daemon.link(&key))] {
        assert_eq!(reader.ok(&format!("kv get {map} bin")), b"number");
        assert!(reader.ok(&format!("kv get {map} large")) == large);
        reader.fails(&format!("kv get {map} binary"), 4, "no key binary");
        assert_eq!(reader.ok(&format!("kv get {map} binary --at 4")), b"tree");
        reader.fails(&format!("kv get {map} bin --at 6"), 1, "the newest is 5");
        assert_eq!(reader.text(&format!("kv list {map} --at 2")), "bin\nbinary");
        assert_eq!(reader.text(&format!("kv list {map} --prefix larger")), r#""larger\n""#);
        assert_eq!(
            reader.text(&format!("kv root {map} --at 1")),
            "77e3e1aae8d358c2fc3a8dee8f16e5d352736738"
        );
        assert_eq!(reader.text(&format!("kv diff {map} 1 5 --prefix b")), "put bin\ndel binary");
        assert_eq!(
            reader.json(&format!("kv diff {map} 2 1")),
            json!([{ "version": 1, "key": "bin", "value": null }])
        );
        let versions: Vec<_> = reader
            .text(&format!("kv log {map}"))
            .lines()
            .map(|line| line[..1].to_owned())
            .collect();
        assert_eq!(
            (versions.concat(), reader.json(&format!("info {key}"))["kind"].clone()),
            ("54321".into(), "kv".into())
        );
    }
}

#[test]
fn calls_of_the_wrong_kind_or_over_a_limit_are_refused() {
    let (host, _) = with_map();
    host.ok("create log");
    host.fails("append map", 1, "takes commits and not plain blocks");
    host.fails("kv put log key value", 1, "it is a log feed, not a kv feed");
    host.fails("folder ls map", 1, "it is a kv feed, not a folder feed");
    host.fails_on("append log", &host.ok("cat map"), 1, "mark a map or a folder");
    host.fails(&format!("kv put map {} value", "k".repeat(4097)), 1, "over the limit of 4 KiB");
    host.fails_on("kv put map key", &vec![0; (16 << 20) + 1], 1, "over the limit of 16 MiB");
    assert_eq!(host.text("kv log map"), "");
}

#[test]
fn load_reads_a_file_however_it_was_saved_and_a_bad_line_commits_nothing() {
    let lines: String = (0..1000)
        .map(|index| {
            format!(
                "{}\n",
                json!({ "key": format!("key{index}"), "value": format!("value{index}") })
            )
        })
        .collect();
    let text =
        format!("{{\"key\": \"é\", \"value\": \"x\"}}\n{lines}{{\"value\": null, \"key\": \"é\"}}");
    let marked = format!("\u{feff}\r\n{}\r\n  \r\n", text.replace('\n', "\r\n\r\n"));
    let utf16 =
        |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    for bytes in [
        text.clone().into(),
        marked.clone().into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
    ] {
        let (host, _) = with_map();
        fs::write(host.path("lines"), bytes).unwrap();
        assert_eq!(
            host.json("kv load map lines")["root"],
            "5df9f91f7a0fb6a0034cfbfb96d47ed6abe89237"
        );
        assert_eq!(host.text("kv list map").lines().count(), 1000);
    }
    let (host, _) = with_map();
    for (line, cause) in [
        (&br#"{"key": "a"}"#[..], "line 1002: missing field `value`"),
        (br#"{"key": "a", "value": 1}"#, "line 1002: invalid type"),
        (br#"{"key": "a", "vaule": "b"}"#, "line 1002: unknown field"),
        (br#"["a", "b"]"#, "line 1002: expected an object"),
        (b"{\"key\": \"\xe9\"", "line 1002: not UTF-8"),
    ] {
        host.fails_on("kv load map -", &[lines.as_bytes(), b"\n", line].concat(), 1, cause);
    }
    assert_eq!(host.json("info map")["length"], 1);
}

#[test]
fn proofs_of_values_absences_and_listings_check_offline_and_no_byte_can_change() {
    let (host, key) = with_map();
    ["a 1", "ab 2", "b 3"].iter().for_each(|pair| _ = host.ok(&format!("kv put map {pair}")));
    for (claim, content, said) in [
        ("ab", "2", "the value of ab in version 3"),
        ("b --at 2", "", "the absence of b in version 2"),
        ("--prefix a", "a\nab\n", "all 2 keys that start with a"),
        (
            "b c",
            "{\"key\":\"b\",\"value\":\"3\"}\n{\"key\":\"c\",\"value\":null}\n",
            "the value of b, the absence of c",
        ),
    ] {
        host.ok(&format!("kv prove map {claim} -o proof"));
        let output = host.run(&format!("check-proof proof --key {key}"), &[]);
        assert_eq!(String::from_utf8_lossy(&output.stdout), content);
        assert!(
            output.status.success() && String::from_utf8_lossy(&output.stderr).contains(said),
            "{claim}"
        );
    }
    assert_no_byte_can_change(&fs::read(host.path("proof")).unwrap(), &key);
}

pub fn assert_no_byte_can_change(proof: &[u8], key: &str) {
    let check = |proof: &[u8]| {
        feedmesh::check_proof(std::io::Cursor::new(proof), key.parse().unwrap(), std::io::sink())
    };
    check(proof).unwrap();
    for at in 0..proof.len() {
        let mut changed = proof.to_vec();
        changed[at] ^= 1 << (at % 8);
        assert!(check(&changed).is_err() && check(&proof[..at]).is_err(), "byte {at}");
    }
}

#[test]
fn watch_prints_each_change_once_also_across_a_restart() {
    let ((writer, key), reader) = (with_map(), Host::new());
    writer.ok("kv put map a0 before");
    let (source, mut daemon) = (writer.daemon(), reader.daemon());
    let watcher = reader.follow(&format!("kv watch {} --prefix a --at 1", source.link(&key)));
    for round in 1..3 {
        writer.ok("kv put map other x");
        writer.ok(&format!("kv put map a{round} x"));
        writer.ok(&format!("kv del map a{}", round - 1));
        assert_eq!(
            [watcher.line(), watcher.line()],
            [format!("put a{round}"), format!("del a{}", round - 1)]
        );
        daemon = reader.daemon_at(&daemon.stop());
    }
}
