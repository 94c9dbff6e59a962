//! Standing work.

mod declared;
mod folders;
pub(crate) use declared::declare_subscriptions;
pub(crate) use folders::run_declared_folders;
