//! `feedmesh info`.

use feedmesh::FeedInfo;

use super::layout::{fields, joined, size};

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
