//! Collects the feeds that have changed, so that whoever watches them all needs no task for each.

use std::collections::HashSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::keys::Key;

#[derive(Default)]
pub(crate) struct ChangedFeeds {
    /// `None` for as long as nobody watches.
    keys: Mutex<Option<HashSet<Key>>>,
    wake: Notify,
}

impl ChangedFeeds {
    /// From now on, changes are collected.
    pub fn start(&self) {
        self.keys.lock().get_or_insert_default();
    }

    pub fn mark(&self, key: Key) {
        if self.keys.lock().as_mut().is_some_and(|keys| keys.insert(key)) {
            self.wake.notify_one();
        }
    }

    /// Returns once a feed has changed since the last call.
    pub async fn wait(&self) {
        self.wake.notified().await;
    }

    pub fn take(&self) -> HashSet<Key> {
        self.keys.lock().as_mut().map(std::mem::take).unwrap_or_default()
    }
}
