//! The table of sessions behind its lock, which is never held across I/O.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout_at;

use super::feeds::FIRST_READER_WANT;
use super::table::SessionTable;
use crate::keys::DiscoveryKey;
use crate::replication::{Want, WantId};
use crate::swarm::local::LocalNode;

pub(crate) struct Sessions {
    table: Mutex<SessionTable>,
    /// Wakes the timer task for an earlier deadline.
    alarm: Notify,
    next_want: AtomicU64,
}

/// A reader's want. Dropping it withdraws the want.
pub(crate) struct Wanting {
    sessions: Arc<Sessions>,
    feed: DiscoveryKey,
    id: WantId,
}

impl Sessions {
    pub fn start(local: &Arc<LocalNode>) -> Arc<Self> {
        let sessions = Arc::new(Self {
            table: Mutex::new(SessionTable::new(local.clone())),
            alarm: Notify::new(),
            next_want: AtomicU64::new(FIRST_READER_WANT),
        });
        local.tasks.spawn(sessions.clone().run_timers());
        sessions
    }

    /// The table, for what gives the scheduler nothing new to do.
    pub(in crate::swarm) fn lock(&self) -> parking_lot::MutexGuard<'_, SessionTable> {
        self.table.lock()
    }

    /// Changes the table, then starts what the scheduler asks for.
    pub(in crate::swarm) fn change<T>(&self, change: impl FnOnce(&mut SessionTable) -> T) -> T {
        let table = &mut *self.table.lock();
        let result = change(table);
        table.dispatch();
        if table.advance_alarm() {
            self.alarm.notify_one();
        }
        result
    }

    pub fn want(self: &Arc<Self>, feed: DiscoveryKey, want: Want) -> Wanting {
        let id = WantId(self.next_want.fetch_add(1, Relaxed));
        self.change(|table| table.scheduler.set_want(feed, id, Some(want)));
        Wanting { sessions: self.clone(), feed, id }
    }

    async fn run_timers(self: Arc<Self>) {
        loop {
            match self.change(SessionTable::handle_alarm) {
                Some(due) => _ = timeout_at(due.into(), self.alarm.notified()).await,
                None => self.alarm.notified().await,
            }
        }
    }
}

impl Drop for Wanting {
    fn drop(&mut self) {
        self.sessions.change(|table| table.scheduler.set_want(self.feed, self.id, None));
    }
}
