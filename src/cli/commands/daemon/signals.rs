//! The signal that makes the daemon read its config again.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, oneshot};

use crate::control::ReloadOrder;

pub fn reload_on_hangup(reloads: mpsc::Sender<ReloadOrder>) -> io::Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::spawn(async move {
        while hangup.recv().await.is_some() {
            // The log tells the outcome.
            let (order, _outcome) = oneshot::channel();
            _ = reloads.send(order).await;
        }
    });
    Ok(())
}
