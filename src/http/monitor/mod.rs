//! The port of `[metrics]`: `/metrics` for Prometheus, `/health`, and the status page at `/`.

mod health;
mod metrics;
mod overview;
mod routes;

pub use routes::bind;
