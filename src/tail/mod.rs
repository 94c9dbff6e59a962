//! Follows a log file through its rotations, and hands out each of its lines once.
//!
//! All that touches files blocks, and nothing here knows a feed. `docs/logs.md` has the rules as users
//! see them.
//!
//! | File | Its job |
//! | --- | --- |
//! | `place` | What is remembered of a file, and how it is known again |
//! | `names` | Which names are rotations of a log's name |
//! | `listing` | The files around the log, at one moment |
//! | `open_file` | Reads the lines of one file |
//! | `locate`, `successors` | Find a remembered file, and those that came after it |
//! | `files` | Keeps the right files open |
//! | `follow` | Reads the files in order |
//! | `alarm` | Tells when there may be more |

mod alarm;
mod files;
mod follow;
mod listing;
mod locate;
mod names;
mod notice;
mod open_file;
mod place;
mod successors;

#[cfg(test)]
mod tests;

pub(crate) use alarm::Alarm;
pub(crate) use follow::{Reading, Tail, furthest};
pub use notice::ShipNotice;
pub(crate) use place::Place;
