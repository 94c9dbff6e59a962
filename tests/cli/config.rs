//! The config file.

use std::fs;

use feedmesh::Config;

use crate::harness::*;

const EXAMPLE: &str = include_str!("../../config/feedmesh.toml");

fn load(bytes: impl AsRef<[u8]>) -> feedmesh::Result<Config> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, bytes).unwrap();
    Config::load(&file)
}

#[test]
fn the_example_shows_the_defaults_and_a_valid_subscription() {
    assert_eq!(load(EXAMPLE), Ok(Config::default()));
    let (_, example) = EXAMPLE.split_once("#[[subscription]]").unwrap();
    let uncommented = example
        .lines()
        .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line));
    let config =
        load(format!("[[subscription]]{}", uncommented.collect::<Vec<_>>().join("\n"))).unwrap();
    let parsed = format!("{config:?}");
    assert!(["\"weather\"", "/srv/site", "/var/www/site"].iter().all(|part| parsed.contains(part)));
}

#[test]
fn it_reads_the_same_however_an_editor_saved_it() {
    let text = "\n# café\nlisten = '127.0.0.1:9'\n\n[network]\nudp_buffer = '1MiB'\n";
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(bytes).collect::<Vec<_>>()
    };
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let expected = load(text).unwrap();
    assert_eq!(expected.network.udp_buffer, 1 << 20);
    for bytes in [
        marked.clone().into(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        assert_eq!(load(bytes).as_ref(), Ok(&expected));
    }
}

#[test]
fn an_unknown_key_or_a_bad_value_is_named_by_its_line() {
    let host = Host::new();
    let table = format!("[[subscription]]\nfeed = '{}'\n", host.text("create log"));
    for (text, cause) in [
        ("\nlisen = 'x'".into(), "line 2: unknown field `lisen`"),
        ("\n\nlisten = 'host:port'".into(), "line 3: invalid address"),
        ("peers = [\n'a',\n'b:0',\n]".into(), "line 3: invalid address \"b:0\""),
        ("[network]\nmax_connections = 0".into(), "line 2: invalid value"),
        ("[network]\nudp_buffer = 'big'".into(), "line 2: invalid size"),
        ("[log]\nlevel = 'loud'".into(), "line 2: unknown level"),
        ("[log]\nformat = ".into(), "line 2: "),
        ("[[subscription]]\nfeed = 'abc'".into(), "line 2: invalid key"),
        (format!("{table}blocks = '5'"), "line 3: invalid range"),
        (format!("\n{table}sparse = true\nblocks = '..5'"), "line 2: `sparse` and `blocks`"),
        (format!("{table}{table}"), "line 3: an earlier subscription"),
    ] {
        fs::write(host.path("bad.toml"), text).unwrap();
        host.fails("--config bad.toml daemon --listen 127.0.0.1:0", 1, cause);
    }
    host.fails("--config missing.toml list", 1, "missing.toml");
}

#[test]
fn a_declared_subscription_lasts_as_long_as_it_is_in_the_config() {
    let ((writer, key), host) = (Host::with_feed(b"declared"), Host::new());
    let (source, path) = (writer.daemon(), host.home().join("feedmesh.toml"));
    fs::create_dir(host.home()).unwrap();
    fs::write(
        &path,
        format!(
            "advertise = ['mirror.example']\n[[subscription]]\nfeed = '{}'\nname = 'log'",
            source.link(&key)
        ),
    )
    .unwrap();
    let daemon = host.daemon();
    host.wait_for("log", "held_blocks", 1);
    assert_eq!(host.text("link log"), format!("feedmesh://{key}?peer=mirror.example:7733"));
    host.fails("unsubscribe log", 1, "the config declares");
    daemon.stop();

    fs::remove_file(path).unwrap();
    assert_eq!(
        (host.json("info log")["subscribed"].clone(), host.ok("cat log")),
        (false.into(), b"declared".to_vec())
    );
}
