//! The HTTP gateway, with curl, wget and plain sockets as its clients.

mod clients;
mod folders;
mod logs_and_maps;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::harness::*;

const LISTEN: &str = "listen = '127.0.0.1:0'";

struct Gateway {
    daemon: Daemon,
    address: String,
}

struct Answer {
    status: u16,
    head: String,
    body: Vec<u8>,
}

impl Gateway {
    /// `settings` are more lines of the `[gateway]` table.
    fn start(host: &Host, settings: &str) -> Self {
        host.configure(&format!("[metrics]\n{LISTEN}\n[gateway]\n{LISTEN}\n{settings}"));
        let daemon = host.daemon();
        let address =
            daemon.wait_for_event("serving the gateway")["address"].as_str().unwrap().into();
        Self { daemon, address }
    }

    fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    /// In HTTP/1.0, so that a body is not chunked, and ends with the connection.
    fn send(&self, method: &str, path: &str, headers: &[&str]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        stream.write_all(format!("{method} {path} HTTP/1.0\r\n{headers}\r\n").as_bytes()).unwrap();
        stream
    }

    fn ask(&self, method: &str, path: &str, headers: &[&str]) -> Answer {
        let mut stream = self.send(method, path, headers);
        let (head, mut body) = (read_head(&mut stream), Vec::new());
        stream.read_to_end(&mut body).unwrap();
        Answer { status: head[9..12].parse().unwrap(), head, body }
    }

    fn get(&self, path: &str) -> Answer {
        self.ask("GET", path, &[])
    }

    #[track_caller]
    fn text(&self, path: &str) -> String {
        let answer = self.get(path);
        assert_eq!(answer.status, 200, "{path}: {}", String::from_utf8_lossy(&answer.body));
        String::from_utf8(answer.body).unwrap()
    }

    /// The names on each page of the listing at `path`.
    fn pages(&self, path: &str, query: &str) -> Vec<Vec<String>> {
        let (mut pages, mut next) = (Vec::new(), Some(format!("?format=json&{query}")));
        while let Some(query) = next {
            let page: Value = serde_json::from_str(&self.text(&format!("{path}{query}"))).unwrap();
            let entries = page["entries"].as_array().unwrap().iter();
            pages.push(entries.map(|entry| entry["name"].as_str().unwrap().into()).collect());
            next = page["next"].as_str().map(|next| next.trim_start_matches("./").into());
        }
        pages
    }
}

impl Answer {
    #[track_caller]
    fn header(&self, name: &str) -> &str {
        let found = self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "));
        found.unwrap_or_else(|| panic!("no {name} in {}", self.head))
    }
}

fn read_head(stream: &mut TcpStream) -> String {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") {
        stream.read_exact(&mut byte).unwrap();
        head.extend(byte);
    }
    String::from_utf8(head).unwrap()
}

/// Writes `files` below `dir`, and commits that to the folder "site".
fn publish(host: &Host, files: &[(&str, &[u8])]) {
    for (path, content) in files {
        let path = host.path("dir").join(path);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    host.ok("folder commit site dir");
}

/// Runs curl or wget beside the home.
#[track_caller]
fn client(host: &Host, line: &str) -> Vec<u8> {
    let mut words = line.split(' ');
    let mut command = Command::new(words.next().unwrap());
    let output =
        command.args(words).current_dir(host.path("")).env("no_proxy", "127.0.0.1").output();
    let output = output.expect("these tests need curl and wget");
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}
