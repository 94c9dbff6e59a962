//! Work that may never return, such as reading from a FIFO or a hung mount.

use std::io;

use feedmesh::Result;
use tokio::sync::oneshot;

/// Dropping this future abandons the thread. Neither a runtime nor the process waits for it.
pub async fn on_own_thread<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let (sender, result) = oneshot::channel();
    std::thread::Builder::new().spawn(move || _ = sender.send(work()))?;
    result.await.map_err(io::Error::other)?
}
