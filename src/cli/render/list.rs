//! `feedmesh list`.

use std::collections::HashSet;

use feedmesh::FeedInfo;

use super::info::state;
use super::layout::{or_dash, size, table};

pub fn feeds(feeds: &[FeedInfo]) -> String {
    let digits = (8..64).find(|&digits| are_keys_distinct(feeds, digits)).unwrap_or(64);
    let rows = feeds.iter().map(|feed| {
        [
            or_dash(feed.name.as_ref()),
            kind(feed),
            state(feed).into(),
            format!("{}/{}", feed.held_blocks, feed.length),
            size(feed.byte_length),
            format!("{:.digits$}", feed.key),
        ]
    });
    table(["NAME", "KIND", "STATE", "BLOCKS", "SIZE", "KEY"], rows)
}

fn kind(feed: &FeedInfo) -> String {
    match feed {
        FeedInfo { blind: true, kind, .. } => format!("{kind},blind"),
        FeedInfo { encrypted: true, kind, .. } => format!("{kind},encrypted"),
        FeedInfo { kind, .. } => kind.to_string(),
    }
}

fn are_keys_distinct(feeds: &[FeedInfo], digits: usize) -> bool {
    let mut seen = HashSet::new();
    feeds.iter().all(|feed| seen.insert(format!("{:.digits$}", feed.key)))
}
