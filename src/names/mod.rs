//! What people write to name things: addresses, nodes, feeds and ranges.

mod address;
mod node_id;
mod read_key;
mod reference;
mod span;
pub(crate) mod via;

pub use address::{Address, PeerAddr};
pub use node_id::NodeId;
pub use read_key::ReadKey;
pub use reference::{FeedRef, Link};
pub(crate) use reference::{Target, check_label, check_name};
pub use span::{Interval, Span, parse_size};
