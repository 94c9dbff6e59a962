//! `feedmesh peers`.

use std::cmp::Reverse;

use feedmesh::{PeerInfo, SharedFeed};

use super::causes::{Remark, by_cause};
use super::layout::{feed_label, lines, or_dash, paragraphs, size, table};

/// The table of shared feeds has at most this many rows.
const MAX_ROWS: usize = 40;

pub fn peers(peers: &[PeerInfo]) -> String {
    let rows = peers.iter().filter(|peer| peer.error.is_none()).map(|peer| {
        let state = match (peer.connected, peer.outbound) {
            (false, _) => "dialling",
            (true, true) => "outbound",
            (true, false) => "inbound",
        };
        [
            short_id(peer),
            address(peer),
            peer.feeds.to_string(),
            rtt(peer),
            size(peer.bytes_sent),
            size(peer.bytes_received),
            or_dash(peer.path.map(|path| path.to_string())),
            state.into(),
        ]
    });
    paragraphs([
        table(["PEER", "ADDRESS", "FEEDS", "RTT", "SENT", "RECEIVED", "PATH", "STATE"], rows),
        failed_punches(peers),
        unreachable(peers),
        shared_feeds(peers),
    ])
}

pub fn unreachable(peers: &[PeerInfo]) -> String {
    by_cause(peers.iter().filter_map(|peer| {
        let name = address(peer);
        Some(Remark { label: "no peer   ", noun: "peer".into(), name, text: peer.error.clone()? })
    }))
}

fn failed_punches(peers: &[PeerInfo]) -> String {
    by_cause(peers.iter().filter_map(|peer| {
        let (name, text) = (short_id(peer), peer.punch_error.clone()?);
        Some(Remark { label: "relayed   ", noun: "peer".into(), name, text })
    }))
}

/// A row for each peer and feed. Of many, only those are shown where something goes on.
pub fn shared_feeds(peers: &[PeerInfo]) -> String {
    let all: Vec<_> =
        peers.iter().flat_map(|peer| peer.shared.iter().map(move |feed| (peer, feed))).collect();
    let mut shown = all.clone();
    let mut notes = Vec::new();
    if all.len() > MAX_ROWS {
        shown.retain(|(_, feed)| !is_quiet(feed));
        shown.sort_by_key(|(_, feed)| Reverse(feed.lag));
        if shown.len() > MAX_ROWS {
            notes.push(format!("{} more lag less; --json has them all", shown.len() - MAX_ROWS));
        }
        if shown.len() < all.len() {
            let more = if shown.is_empty() { "shared feeds" } else { "more" };
            notes.push(format!("{} {more} are level and idle", all.len() - shown.len()));
        }
    }
    let rows = shown.iter().take(MAX_ROWS).map(|(peer, feed)| {
        [
            short_id(peer),
            feed_label(feed.name.as_deref(), feed.key),
            feed.lag.to_string(),
            if feed.durable { "yes" } else { "no" }.into(),
            size(feed.download_rate) + "/s",
            size(feed.upload_rate) + "/s",
            rtt(peer),
        ]
    });
    let errors = all.iter().filter_map(|(peer, feed)| {
        let text = format!("{}: {}", address(peer), feed.last_error.as_ref()?);
        let name = feed_label(feed.name.as_deref(), feed.key);
        Some(Remark { label: "last error  ", noun: "feed".into(), name, text })
    });
    paragraphs([
        table(["PEER", "FEED", "LAG", "DURABLE", "DOWN", "UP", "RTT"], rows),
        lines(notes),
        by_cause(errors),
    ])
}

fn is_quiet(feed: &SharedFeed) -> bool {
    [feed.lag, feed.download_rate, feed.upload_rate] == [0; 3] && feed.last_error.is_none()
}

/// Without the identity that it may be pinned to.
fn address(peer: &PeerInfo) -> String {
    peer.address.to_string().rsplit('@').take(1).collect()
}

fn short_id(peer: &PeerInfo) -> String {
    or_dash(peer.id.map(|id| format!("{id:.8}")))
}

fn rtt(peer: &PeerInfo) -> String {
    or_dash(peer.rtt_ms.map(|ms| format!("{ms:.*} ms", usize::from(ms < 10.0))))
}
