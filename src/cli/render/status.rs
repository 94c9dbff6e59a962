//! `feedmesh status`.

use std::time::Duration;

use feedmesh::Status;

use super::layout::{fields, paragraphs};
use super::peers::shared_feeds;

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
