//! Versioned trees kept in a feed: maps and folders, and the proofs about them.
//!
//! From the bottom: `witness` records and replays operations on any tree. `radix` and `directory`
//! are the two tree formats. `versions` keeps either in a feed. `kv` and `folder` commit and
//! compare versions, `question` answers for them with evidence, and `reach` finds their blocks.

pub(crate) mod directory;
pub(crate) mod folder;
pub(crate) mod kv;
pub(crate) mod question;
pub(crate) mod radix;
pub(crate) mod reach;
pub(crate) mod versions;
pub(crate) mod witness;
