//! Compression, and slow links.

use super::numbered;
use crate::harness::*;

#[test]
fn text_is_compressed_unless_either_side_says_never() {
    let text = numbered(0..20_000);
    for (sender, receiver, is_small) in
        [("auto", "auto", true), ("always", "never", false), ("never", "always", false)]
    {
        let ((writer, key), mirror) = (Host::with_feed(b""), Host::new());
        writer.feed("append log --lines", text.as_bytes());
        writer.configure(&format!("[network]\ncompression = '{sender}'"));
        mirror.configure(&format!("[network]\ncompression = '{receiver}'"));
        let (source, _daemon) = (writer.daemon(), mirror.daemon());
        mirror.ok(&format!("subscribe {} --name log --wait", source.link(&key)));
        assert!(mirror.ok("cat log") == text.as_bytes());
        let sent = writer.json("peers")[0]["bytes_sent"].as_u64().unwrap() as usize;
        assert_eq!(sent < text.len() / 5, is_small, "{sender} to {receiver}: {sent} bytes");
    }
}

#[test]
fn a_block_that_takes_longer_than_the_timeout_arrives_while_its_bytes_do() {
    let content = random_bytes(1, 1 << 20);
    for flags in ["", " --no-keep"] {
        let (writer, key) = Host::with_feed(b"");
        writer.feed("append log --chunk-size 1MiB", &content);
        writer.configure("[network]\nupload_limit = '200KB'");
        let source = writer.daemon();
        let line = format!("cat {} --timeout 3s{flags}", source.link(&key));
        assert!(Host::new().ok(&line) == content);
    }
}
