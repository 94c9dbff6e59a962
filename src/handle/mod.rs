//! What a program holds of a feed: [`Feed`], [`Reader`], [`Map`] and [`Folder`].

mod append;
mod checkout;
mod commit;
mod context;
mod demand;
mod export;
mod feed;
mod folder;
mod link;
mod maintain;
mod map;
mod progress;
mod proof;
mod reader;
mod restored;
mod retry;
mod subscribe;
mod sync;
mod versioned;
mod walk;

pub use append::Chunking;
pub(crate) use checkout::Mirror;
pub(crate) use commit::Watch;
pub(crate) use context::Context;
pub(crate) use demand::Demand;
pub use feed::Feed;
pub(crate) use feed::IfMissing;
pub use folder::{Folder, FolderClaim};
pub use map::Map;
pub(crate) use progress::metered;
pub use proof::{Proven, check_proof};
pub use reader::{Chunk, Reader};
pub use versioned::Items;
