//! What a node reports. The field names are those of the command line's JSON.

mod feed;
mod job;
pub(crate) mod json;
mod network;
mod node;
mod peer;

pub use feed::{FeedInfo, Imported, Progress, Shipped, Verified};
pub use job::{Job, JobKind, JobState};
pub use network::{Nat, PeerPath, RelayStatus};
pub use node::{Finding, Problem, Status};
pub use peer::{PeerInfo, SharedFeed};
