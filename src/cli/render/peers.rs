//! `feedmesh peers`.

use feedmesh::{PeerInfo, SharedFeed};

use super::layout::{or_dash, paragraphs, size, table};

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

/// A row for each peer and feed. Of many, only those are shown where something goes on.
pub fn shared_feeds(peers: &[PeerInfo]) -> String {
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
