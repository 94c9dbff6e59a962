//! A home folder: its lock, its catalog, its open feeds and their records. It knows no peer.

mod catalog;
mod changed;
mod checkouts;
mod describe;
mod files;
mod folder;
mod followers;
mod index;
mod queue;
mod record;
mod replica;
mod settings;
mod spare;
pub(crate) use catalog::{Catalog, FeedObserver};
pub(crate) use checkouts::{CheckoutRecord, Subtree, Written};
pub(crate) use folder::Home;
pub(crate) use index::FeedEntry;
pub(crate) use queue::HeadCheck;
pub(crate) use record::{Following, Record};
pub(crate) use replica::{NotStored, Pause, Replica};
pub(crate) use settings::{Declared, Settings};
