//! Reports as text for people, a file for each.

mod causes;
mod doctor;
mod info;
mod layout;
mod list;
mod peers;
mod status;
mod verify;
mod wrap;

pub use doctor::findings;
pub use info::feed;
pub use layout::nothing;
pub use list::feeds;
pub use peers::peers;
pub use status::status;
pub use verify::verified;
