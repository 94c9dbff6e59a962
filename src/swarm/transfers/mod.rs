//! Requests and their answers, in both directions.

mod ask;
mod fetch;
mod serve;
mod traffic;
pub(crate) use fetch::Fetcher;
pub(crate) use serve::Responder;
pub(crate) use traffic::Traffic;
