//! `/health`.

use axum::http::StatusCode;
use feedmesh::{JobState, Node};

/// The causes name paths, so they are left to `feedmesh status`.
pub async fn health(node: &Node) -> (StatusCode, String) {
    let status = node.status().await;
    let failing_jobs = status.jobs.iter().filter(|job| job.state == JobState::Failing).count();
    let mut faults = String::new();
    if !status.problems.is_empty() {
        faults += &format!("{} feeds need attention\n", status.problems.len());
    }
    if failing_jobs > 0 {
        faults += &format!("failing jobs: {failing_jobs}\n");
    }
    if faults.is_empty() {
        (StatusCode::OK, "ok\n".into())
    } else {
        (StatusCode::SERVICE_UNAVAILABLE, faults)
    }
}
