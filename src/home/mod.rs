//! A home folder: its lock, its catalog, its open feeds and their records. It knows no peer.

mod catalog;
mod changed;
mod checkouts;
mod describe;
mod files;
mod folder;
mod index;
mod queue;
mod record;
mod replica;
mod settings;
mod spare;
pub(crate) use catalog::Catalog;
pub(crate) use catalog::FeedObserver;
pub(crate) use checkouts::CheckoutRecord;
pub(crate) use checkouts::Subtree;
pub(crate) use folder::Home;
pub(crate) use index::FeedEntry;
pub(crate) use record::Following;
pub(crate) use record::Record;
pub(crate) use replica::NotStored;
pub(crate) use replica::Pause;
pub(crate) use replica::Replica;
pub(crate) use settings::Declared;
pub(crate) use settings::Settings;
