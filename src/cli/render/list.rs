//! `feedmesh list`.

use feedmesh::FeedInfo;

use super::info::state;
use super::layout::{or_dash, size, table};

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
