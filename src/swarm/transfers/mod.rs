//! Requests and their answers, in both directions.

mod ask;
mod effort;
mod fetch;
mod marks;
mod passing;
mod serve;
mod traffic;
pub(crate) use fetch::Fetcher;
pub(crate) use passing::Passing;
pub(crate) use serve::Responder;
pub(crate) use traffic::Traffic;
