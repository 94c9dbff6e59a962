//! Reports as text for people.

use std::time::Duration;

use bytesize::ByteSize;
use feedmesh::{FeedInfo, Finding, PeerInfo, SharedFeed, Status, Verified};

pub fn feeds(feeds: &[FeedInfo]) -> String {
    let rows = feeds.iter().map(|feed| {
        let blocks = format!("{}/{}", feed.held_blocks, feed.length);
        [
            or_dash(feed.name.as_ref()),
            feed.kind.to_string(),
            state(feed).into(),
            blocks,
            size(feed.byte_length),
            feed.key.to_string(),
        ]
    });
    table(["NAME", "KIND", "STATE", "BLOCKS", "SIZE", "KEY"], rows)
}

pub fn feed(feed: &FeedInfo) -> String {
    fields([
        ("name", feed.name.clone()),
        ("key", Some(feed.key.to_string())),
        ("kind", Some(feed.kind.to_string())),
        ("hash", feed.hash.map(|hash| hash.to_string())),
        ("state", Some(state(feed).into())),
        ("length", Some(format!("{} blocks", feed.length))),
        ("size", Some(format!("{} ({} bytes)", size(feed.byte_length), feed.byte_length))),
        ("held", Some(format!("{} blocks", feed.held_blocks))),
        ("wants", feed.wanted_blocks.map(|blocks| format!("blocks {blocks}"))),
        ("size cap", feed.max_size.map(size)),
        ("peers", joined(&feed.peers)),
        ("allowed", joined(&feed.allow)),
        ("path", Some(feed.path.display().to_string())),
        ("problem", feed.problem.clone()),
    ])
}

pub fn peers(peers: &[PeerInfo]) -> String {
    let rows = peers.iter().map(|peer| {
        let state = match (&peer.error, peer.connected, peer.outbound) {
            (Some(error), ..) => error,
            (None, false, _) => "connecting",
            (None, true, true) => "outbound",
            (None, true, false) => "inbound",
        };
        [
            or_dash(peer.id.map(|id| format!("{id:.16}"))),
            peer.address.to_string(),
            peer.feeds.to_string(),
            or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.1} ms"))),
            size(peer.bytes_sent),
            size(peer.bytes_received),
            state.into(),
        ]
    });
    paragraphs([
        table(["PEER", "ADDRESS", "FEEDS", "RTT", "SENT", "RECEIVED", "STATE"], rows),
        shared_feeds(peers),
    ])
}

pub fn findings(findings: &[Finding]) -> String {
    let lines = findings.iter().map(|finding| {
        format!(
            "{:4}  {}: {}",
            if finding.ok { "ok" } else { "FAIL" },
            finding.subject,
            finding.detail
        )
    });
    lines.collect::<Vec<_>>().join("\n")
}

/// A row for each peer and feed. Of many, only those are shown where something goes on.
fn shared_feeds(peers: &[PeerInfo]) -> String {
    let all: Vec<_> =
        peers.iter().flat_map(|peer| peer.shared.iter().map(move |feed| (peer, feed))).collect();
    let is_quiet = |feed: &SharedFeed| {
        feed.lag + feed.download_rate + feed.upload_rate == 0 && feed.last_error.is_none()
    };
    let shown: Vec<_> = all.iter().filter(|(_, feed)| all.len() <= 40 || !is_quiet(feed)).collect();
    let rows = shown.iter().map(|(peer, feed)| {
        [
            or_dash(peer.id.map(|id| format!("{id:.16}"))),
            feed.name.clone().unwrap_or_else(|| format!("{:.8}", feed.key)),
            feed.lag.to_string(),
            if feed.durable { "yes" } else { "no" }.into(),
            size(feed.download_rate) + "/s",
            size(feed.upload_rate) + "/s",
            or_dash(peer.rtt_ms.map(|rtt| format!("{rtt:.1} ms"))),
            or_dash(feed.last_error.as_ref()),
        ]
    });
    let rest = if shown.len() < all.len() {
        format!("{} more are level and idle", all.len() - shown.len())
    } else {
        String::new()
    };
    paragraphs([
        table(["PEER", "FEED", "LAG", "DURABLE", "DOWN", "UP", "RTT", "LAST ERROR"], rows),
        rest,
    ])
}

fn paragraphs<const N: usize>(parts: [String; N]) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n")
}

pub fn status(status: &Status) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let daemon = status
        .listen
        .map_or("not running".into(), |address| format!("listening on {address} for {uptime}"));
    let problems = status.problems.iter().map(|problem| {
        let feed = problem.name.clone().unwrap_or_else(|| problem.key.to_string());
        ("problem", Some(format!("{feed}: {}", problem.problem)))
    });
    let summary = [
        ("daemon", daemon),
        ("version", status.version.clone()),
        ("id", status.id.to_string()),
        ("home", status.home.display().to_string()),
        ("feeds", format!("{}, of which {} subscribed", status.feeds, status.subscriptions)),
        ("peers", format!("{} connected", status.peers)),
    ];
    let unreachable = status.connections.iter().filter_map(|peer| {
        Some(("no peer", Some(format!("{}: {}", peer.address, peer.error.as_ref()?))))
    });
    paragraphs([
        fields(
            summary
                .into_iter()
                .map(|(name, value)| (name, Some(value)))
                .chain(problems)
                .chain(unreachable),
        ),
        shared_feeds(&status.connections),
    ])
}

pub fn verified(verified: &Verified) -> String {
    let count = |count: u64, what: &str| (count > 0).then(|| format!("{count} {what}"));
    let blocks = verified
        .first_damaged_block
        .map(|first| format!("{} blocks, the first is {first}", verified.damaged_blocks));
    fields([
        ("verified", Some(format!("{} blocks", verified.verified_blocks))),
        ("damaged", blocks),
        ("damaged", count(verified.damaged_nodes, "tree nodes")),
        ("damaged", count(verified.damaged_signatures, "signatures")),
        ("fetched", count(verified.repaired_blocks, "blocks")),
        ("result", Some(if verified.intact { "intact" } else { "damaged" }.into())),
    ])
}

fn state(feed: &FeedInfo) -> &'static str {
    match feed {
        FeedInfo { forked: true, .. } => "forked",
        FeedInfo { paused: true, .. } => "paused",
        FeedInfo { problem: Some(_), .. } => "problem",
        FeedInfo { writable: true, .. } => "writable",
        FeedInfo { subscribed: true, .. } => "subscribed",
        _ => "copy",
    }
}

fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn joined(items: &[impl ToString]) -> Option<String> {
    (!items.is_empty())
        .then(|| items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "))
}

/// A line for each field that has a value.
fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, Option<String>)>) -> String {
    let lines = fields.into_iter().filter_map(|(name, value)| Some(format!("{name:9} {}", value?)));
    lines.collect::<Vec<_>>().join("\n")
}

/// Aligned columns. Without rows there is no heading either.
fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(String::from)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    if rows.len() == 1 {
        String::new()
    } else {
        rows.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}
