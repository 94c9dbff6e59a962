//! Unpacks what `write-fixture` packed, and fits it to its new place.

use std::fs;
use std::net::UdpSocket;
use std::os::unix::ffi::OsStrExt;
use std::process::Command;

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::harness::Host;

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/fixture.tar.gz");

/// The released home, with the rest of the archive beside it.
pub struct Fixture {
    pub host: Host,
    /// Holds the address of the home's only recorded peer, so that no stranger is dialled.
    peer_socket: UdpSocket,
}

impl Fixture {
    pub fn unpack() -> Self {
        let host = Host::new();
        let mut tar = Command::new("tar");
        tar.args(["--no-same-owner", "-xpzf", ARCHIVE, "-C"]).arg(host.path(""));
        assert!(tar.status().unwrap().success());

        let fixture = Self { host, peer_socket: UdpSocket::bind("127.0.0.1:0").unwrap() };
        fixture.move_peer(&fixture.text("peer"), &fixture.peer_address());
        fixture.rename_checkout_record();
        fixture
    }

    /// A feed's key, or the identity of "home" or "origin".
    pub fn key(&self, name: &str) -> String {
        self.text(&format!("keys/{name}"))
    }

    /// What the released binary listed as the versions of "map" or "folder", the newest first.
    pub fn commits(&self, name: &str) -> Value {
        serde_json::from_str(&self.text(&format!("commits/{name}"))).unwrap()
    }

    pub fn peer_address(&self) -> String {
        self.peer_socket.local_addr().unwrap().to_string()
    }

    /// Changes the address in the subscription to the feed "followed".
    pub fn move_peer(&self, from: &str, to: &str) {
        let path = self.host.feed_file(&self.key("followed"), "feed.json");
        let record = fs::read_to_string(&path).unwrap();
        assert!(record.contains(from), "{record}");
        fs::write(path, record.replace(from, to)).unwrap();
    }

    /// Moves the home of the writer of "sparse" and "followed" to a host of its own.
    pub fn take_origin(&self) -> Host {
        let origin = Host::new();
        fs::rename(self.host.path("origin"), origin.home()).unwrap();
        origin
    }

    /// A checkout's record is named after the SHA-256 of the directory's absolute path.
    fn rename_checkout_record(&self) {
        let records = self.host.feed_file(&self.key("folder"), "checkouts");
        let record = fs::read_dir(&records).unwrap().next().unwrap().unwrap().path();
        let directory = self.host.path("checkout").canonicalize().unwrap();
        let name = hex::encode(Sha256::digest(directory.as_os_str().as_bytes()));
        fs::rename(record, records.join(format!("{name}.json"))).unwrap();
    }

    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.host.path(name)).unwrap().trim_end().into()
    }
}
