//! `feedmesh info`.

use feedmesh::{FeedInfo, Interval, Retention};

use super::layout::{fields, joined, size};

/// Of a list of ranges, this many are shown.
const MAX_RANGES: usize = 6;

pub fn feed(feed: &FeedInfo) -> String {
    fields([
        ("name", feed.name.clone()),
        ("key", Some(feed.key.to_string())),
        ("kind", Some(feed.kind.to_string())),
        ("format", feed.format.map(|format| format.to_string())),
        ("encrypted", feed.encrypted.then(|| encryption(feed).into())),
        ("hash", feed.hash.map(|hash| hash.to_string())),
        ("state", Some(state(feed).into())),
        ("length", Some(format!("{} blocks", feed.length))),
        ("size", Some(format!("{} ({} bytes)", size(feed.byte_length), feed.byte_length))),
        ("held", Some(held(feed))),
        ("start", (feed.start > 0).then(|| format!("block {}", feed.start))),
        (
            "pruned",
            (feed.pruned_before > 1).then(|| format!("versions before {}", feed.pruned_before)),
        ),
        ("cleared", ranges(&feed.cleared)),
        ("gone", ranges(&feed.gone)),
        ("keeps", (feed.retain != Retention::default()).then(|| feed.retain.to_string())),
        ("cursors", cursors(feed)),
        ("wants", feed.wanted_blocks.map(|blocks| wants(blocks, &feed.cleared))),
        ("size cap", feed.max_size.map(size)),
        ("peers", joined(&feed.peers)),
        ("relays", joined(&feed.relays)),
        ("allowed", joined(&feed.allow)),
        ("path", Some(feed.path.display().to_string())),
        ("problem", feed.problem.clone()),
    ])
}

fn encryption(feed: &FeedInfo) -> &'static str {
    if feed.blind {
        "yes; this copy is blind, and cannot read it"
    } else {
        "yes; the read key is here"
    }
}

fn held(feed: &FeedInfo) -> String {
    let which = ranges(&feed.held).map(|ranges| format!(": {ranges}"));
    format!("{} blocks{}", feed.held_blocks, which.unwrap_or_default())
}

fn cursors(feed: &FeedInfo) -> Option<String> {
    let cursors = feed.cursors.iter().map(|(name, block)| format!("{name} at {block}"));
    joined(&cursors.collect::<Vec<_>>())
}

fn wants(blocks: Interval, cleared: &[Interval]) -> String {
    if blocks.end == Some(blocks.start) {
        "only blocks that are read".into()
    } else if cleared.is_empty() {
        format!("blocks {blocks}")
    } else {
        format!("blocks {blocks}, except those cleared")
    }
}

fn ranges(ranges: &[Interval]) -> Option<String> {
    let shown = joined(&ranges[..ranges.len().min(MAX_RANGES)])?;
    Some(if ranges.len() > MAX_RANGES { shown + ", and more" } else { shown })
}

pub fn state(feed: &FeedInfo) -> &'static str {
    match feed {
        FeedInfo { forked: true, .. } => "forked",
        FeedInfo { paused: true, .. } => "paused",
        FeedInfo { problem: Some(_), .. } => "problem",
        FeedInfo { writable: true, .. } => "writable",
        FeedInfo { subscribed: true, .. } => "subscribed",
        _ => "copy",
    }
}
