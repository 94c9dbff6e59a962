//! The daemon's HTTP routes: `/metrics` for Prometheus, and `/health`.

use std::convert::Infallible;
use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use feedmesh::{Error, ErrorKind, FeedInfo, Key, Node, PeerInfo, Result, SharedFeed};
use hyper::server::conn::http1;
use hyper::{Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

const MAX_CLIENTS: usize = 16;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

/// A page in Prometheus's text format.
#[derive(Default)]
struct Page(String);

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| {
        Error::new(ErrorKind::Io, format_args!("cannot serve metrics on {address}: {error}"))
    })?;
    tracing::info!(address = %listener.local_addr()?, "serving metrics");
    Ok(listener)
}

pub async fn serve(listener: TcpListener, node: Node) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(250)).await;
            continue;
        };
        let node = node.clone();
        let service = hyper::service::service_fn(move |request| {
            let (node, path) = (node.clone(), request.uri().path().to_owned());
            async move { Ok::<_, Infallible>(respond(&node, &path).await) }
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(
            async move { (tokio::time::timeout(CLIENT_TIMEOUT, connection).await, permit).0 },
        );
    }
}

async fn respond(node: &Node, path: &str) -> Response<String> {
    let (status, body) = match path {
        "/metrics" => (StatusCode::OK, metrics(node).await),
        // The causes name paths and keys, so they are left to `feedmesh status`.
        "/health" => match node.status().await.problems.len() {
            0 => (StatusCode::OK, "ok\n".into()),
            count => (StatusCode::SERVICE_UNAVAILABLE, format!("{count} feeds need attention\n")),
        },
        _ => (StatusCode::NOT_FOUND, "try /metrics or /health\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().insert(
        header::CONTENT_TYPE,
        header::HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"),
    );
    response
}

async fn metrics(node: &Node) -> String {
    let status = node.status().await;
    let feeds = node.list().await;
    let mut page = Page::default();
    for (name, help, value) in [
        ("uptime_seconds", "Time since the daemon started.", status.uptime_seconds),
        ("feeds", "Feeds in the home.", status.feeds as u64),
        ("problems", "Feeds that need attention.", status.problems.len() as u64),
        ("peers", "Connected peers.", status.peers as u64),
        ("fetched_bytes_total", "Bytes of blocks fetched and stored.", status.bytes_fetched),
        ("served_bytes_total", "Bytes of blocks and evidence sent.", status.bytes_served),
        ("rejected_proofs_total", "Proofs from peers that did not verify.", status.proofs_rejected),
    ] {
        page.add(name, help, [(String::new(), value as f64)]);
    }
    let by_feed = |value: fn(&FeedInfo) -> u64| {
        feeds
            .iter()
            .map(move |feed| (feed_label(feed.name.as_deref(), feed.key), value(feed) as f64))
    };
    page.add("feed_length_blocks", "Blocks under the newest head.", by_feed(|feed| feed.length));
    page.add("feed_length_bytes", "Bytes under the newest head.", by_feed(|feed| feed.byte_length));
    page.add("feed_held_blocks", "Blocks that are here.", by_feed(|feed| feed.held_blocks));
    page.add(
        "feed_problem",
        "1 if the feed is paused, forked, damaged or behind.",
        by_feed(|feed| feed.problem.is_some().into()),
    );

    // Two processes may share an identity, and a series must not repeat.
    let mut peers: Vec<_> = status
        .connections
        .iter()
        .filter_map(|peer| Some((format!("peer=\"{:.16}\"", peer.id?), peer)))
        .collect();
    peers.sort_by(|(a, _), (b, _)| a.cmp(b));
    peers.dedup_by(|(a, _), (b, _)| a == b);
    let rtt = |(label, peer): &(String, &PeerInfo)| Some((label.clone(), peer.rtt_ms? / 1000.0));
    page.add("peer_rtt_seconds", "Round-trip time.", peers.iter().filter_map(rtt));
    let lag = |peer: &str, feed: &SharedFeed| {
        (format!("{peer},{}", feed_label(feed.name.as_deref(), feed.key)), feed.lag as f64)
    };
    let lags =
        peers.iter().flat_map(|(label, peer)| peer.shared.iter().map(move |feed| lag(label, feed)));
    page.add("peer_lag_blocks", "Blocks of our head that the peer lacks.", lags);
    page.0
}

/// Never the whole key, which would let whoever reads the metrics read the feed.
fn feed_label(name: Option<&str>, key: Key) -> String {
    let name = name.map_or_else(
        || format!("{key:.8}"),
        |name| name.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"),
    );
    format!("feed=\"{name}\"")
}

impl Page {
    fn add(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (String, f64)>) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        _ = writeln!(self.0, "# HELP feedmesh_{name} {help}\n# TYPE feedmesh_{name} {kind}");
        for (labels, value) in samples {
            let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
            _ = writeln!(self.0, "feedmesh_{name}{labels} {value}");
        }
    }
}
