//! `/health`.

use feedmesh::Node;
use hyper::StatusCode;

/// The causes name paths and keys, so they are left to `feedmesh status`.
pub async fn health(node: &Node) -> (StatusCode, String) {
    match node.status().await.problems.len() {
        0 => (StatusCode::OK, "ok\n".into()),
        count => (StatusCode::SERVICE_UNAVAILABLE, format!("{count} feeds need attention\n")),
    }
}
