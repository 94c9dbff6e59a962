//! Sends one file or directory, and gets it, with no daemon and no lasting home.
//!
//! A parcel is a folder feed with one entry. Each side runs a node in a home that it makes for the
//! purpose, under an identity that is new.

mod get;
mod place;
mod private;
mod scratch;
mod send;

pub use get::{GetOptions, Received, get};
pub use send::{Offered, SendOptions, Sending};
