//! Picks the page for a path.

use feedmesh::Node;
use hyper::{Response, StatusCode, header};

use super::health::health;
use super::metrics::metrics;

pub async fn respond(node: &Node, path: &str) -> Response<String> {
    let (status, body) = match path {
        "/metrics" => (StatusCode::OK, metrics(node).await),
        "/health" => health(node).await,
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
