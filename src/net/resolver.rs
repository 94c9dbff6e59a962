//! Looks up host names, so that a resolver that hangs holds up nothing else.
//!
//! The system's lookup cannot be cancelled. On tokio's blocking threads, enough of them would keep
//! the disk work waiting.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};
use tokio::time::timeout;

use crate::names::Address;

const LOOKUPS_AT_ONCE: usize = 256;
/// Long enough for the system to give up on two name servers and ask a third.
const TIMEOUT: Duration = Duration::from_secs(30);

/// `None` until the lookup has ended.
type Outcome = Option<Result<Vec<SocketAddr>, String>>;

pub(crate) struct Resolver {
    threads: Arc<Semaphore>,
    /// A name has one lookup at a time, however often it is asked for.
    running: Arc<Mutex<HashMap<Address, watch::Receiver<Outcome>>>>,
}

impl Resolver {
    pub fn new() -> Self {
        Self { threads: Semaphore::new(LOOKUPS_AT_ONCE).into(), running: Arc::default() }
    }

    pub async fn resolve(&self, address: &Address) -> io::Result<Vec<SocketAddr>> {
        if let Some(literal) = address.literal() {
            return Ok(vec![literal]);
        }
        let lookup = async {
            let mut lookup = self.join_or_start(address).await?;
            let outcome = lookup.wait_for(Option::is_some).await.map_err(io::Error::other)?;
            outcome.clone().unwrap_or(Ok(Vec::new())).map_err(io::Error::other)
        };
        let timed_out = || io::Error::new(io::ErrorKind::TimedOut, "the resolver does not answer");
        timeout(TIMEOUT, lookup).await.map_err(|_| timed_out())?
    }

    async fn join_or_start(&self, address: &Address) -> io::Result<watch::Receiver<Outcome>> {
        let thread = self.threads.clone().acquire_owned().await.map_err(io::Error::other)?;
        let mut running = self.running.lock();
        if let Some(lookup) = running.get(address) {
            return Ok(lookup.clone());
        }
        let (sender, lookup) = watch::channel(None);
        let (name, all) = (address.clone(), self.running.clone());
        std::thread::Builder::new().name("resolver".into()).spawn(move || {
            let _thread = thread;
            let found = name.host_and_port().to_socket_addrs();
            all.lock().remove(&name);
            _ = sender.send(Some(found.map(Vec::from_iter).map_err(|error| error.to_string())));
        })?;
        running.insert(address.clone(), lookup.clone());
        Ok(lookup)
    }
}
