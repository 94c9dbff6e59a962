//! The daemon's HTTP routes: `/metrics` for Prometheus, and `/health`.

mod health;
mod metrics;
mod routes;
mod server;

pub use server::{bind, serve};
