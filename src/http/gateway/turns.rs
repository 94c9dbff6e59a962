//! Spaces out the reads of logs and maps, each of which may take a block of 16 MiB into memory.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

const READS_AT_ONCE: usize = 3;
/// A read that takes longer is waiting for a peer, and must not hold up the others.
const LONGEST_TURN: Duration = Duration::from_millis(250);

/// Each feed has its own turns, so that its clients wait only for each other.
#[derive(Clone, Default)]
pub struct Turns(Arc<Mutex<HashMap<String, Arc<Semaphore>>>>);

impl Turns {
    pub async fn run<T>(&self, feed: &str, read: impl Future<Output = T>) -> T {
        let new = || Semaphore::new(READS_AT_ONCE).into();
        let turns = self.0.lock().entry(feed.into()).or_insert_with(new).clone();
        let (turn, mut read) = (turns.acquire().await, pin!(read));
        if let Ok(done) = timeout(LONGEST_TURN, &mut read).await {
            return done;
        }
        drop(turn);
        read.await
    }
}
