//! Reads verified blocks in order, and fetches those that are missing.

mod chunk;
mod fetch;
mod search;
mod select;
mod state;
mod stream;

pub use chunk::Chunk;
pub use select::Selection;
pub use state::{Reader, Skipped};
pub(crate) use stream::past_the_end;
