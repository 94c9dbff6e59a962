//! What a client is told of a failure, and what only the log is.

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use feedmesh::{Error, ErrorKind};
use parking_lot::Mutex;
use tracing::warn;

/// Clients can cause failures at any rate, and must not fill the log.
const BETWEEN_WARNINGS: Duration = Duration::from_secs(10);

pub struct Failure {
    status: StatusCode,
    message: String,
    /// It may name peers and paths, so no client sees it.
    cause: Option<Error>,
}

/// Logs the causes of failures that are not the client's.
#[derive(Clone, Default)]
pub struct FailureLog(Arc<Mutex<Warnings>>);

#[derive(Default)]
struct Warnings {
    last: Option<Instant>,
    left_out: u64,
}

impl Failure {
    pub fn new(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, message: message.into(), cause: None }
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, message)
    }

    pub fn bad_request(message: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, message)
    }

    pub fn cause(&self) -> Option<&Error> {
        self.cause.as_ref()
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, message) = match error.kind() {
            ErrorKind::InvalidInput => return Self::bad_request(error.to_string()),
            ErrorKind::NotFound | ErrorKind::OutOfRange => {
                return Self::not_found(error.to_string());
            }
            ErrorKind::NoSuchFeed => (StatusCode::NOT_FOUND, "this host does not have the feed"),
            ErrorKind::ReadKey => (StatusCode::FORBIDDEN, "this host has no read key for the feed"),
            ErrorKind::Unavailable | ErrorKind::Closed => {
                (StatusCode::SERVICE_UNAVAILABLE, "this host lacks that, and no peer has sent it")
            }
            _ => {
                (StatusCode::INTERNAL_SERVER_ERROR, "this host cannot read that; its log says why")
            }
        };
        Self { cause: Some(error), ..Self::new(status, message) }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let may_pass = self.status == StatusCode::SERVICE_UNAVAILABLE;
        let retry = may_pass.then_some([(header::RETRY_AFTER, "10")]);
        (self.status, retry, self.message + "\n").into_response()
    }
}

impl FailureLog {
    pub fn note(&self, feed: &str, cause: &Error) {
        let mut warnings = self.0.lock();
        if warnings.last.is_some_and(|last| last.elapsed() < BETWEEN_WARNINGS) {
            warnings.left_out += 1;
            return;
        }
        let left_out = Some(warnings.left_out).filter(|count| *count > 0);
        *warnings = Warnings { last: Some(Instant::now()), left_out: 0 };
        warn!(feed, error = cause.to_string(), left_out, "gateway request failed");
    }
}
