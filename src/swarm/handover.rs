//! The control streams of a session, and their move from a relayed path to a direct one.
//!
//! Each side ends its old stream with `Moved` and goes on with a new one, so the messages keep their
//! order. Requests that are under way are answered on the old path, so nothing is fetched twice. A side
//! that has read `Moved` and has no such request left finishes its old stream. Whoever has done so and
//! sees the other's finished too closes the old path.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::merkle::Malformed;
use crate::net::{Connection, Control, Effort, NetError, Receiver, Sender};

/// The peer may learn of the direct path before this node does.
const MOVE_TIMEOUT: Duration = Duration::from_secs(5);
/// Requests that take longer on the old path are made again.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(120);

pub(super) struct Handover<'a> {
    connection: &'a Connection,
    old_sender: Mutex<Option<Sender>>,
    old_receiver: Mutex<Option<Receiver>>,
    changed: Notify,
}

pub(super) struct ControlReader<'a> {
    handover: &'a Handover<'a>,
    stream: Receiver,
    has_moved: bool,
}

pub(super) struct ControlWriter<'a> {
    handover: &'a Handover<'a>,
    stream: Sender,
    has_moved: bool,
}

impl<'a> Handover<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        Self {
            connection,
            old_sender: None.into(),
            old_receiver: None.into(),
            changed: Notify::new(),
        }
    }

    pub async fn reader(&'a self) -> Result<ControlReader<'a>, NetError> {
        let stream = self.connection.accept_control().await?;
        Ok(ControlReader { handover: self, stream, has_moved: false })
    }

    pub async fn writer(&'a self) -> Result<ControlWriter<'a>, NetError> {
        let stream = self.connection.open_control().await?;
        Ok(ControlWriter { handover: self, stream, has_moved: false })
    }

    /// Closes the relayed path once both streams have moved and it is no longer needed.
    pub async fn leave_relay(&self) {
        while self.old_sender.lock().is_none() || self.old_receiver.lock().is_none() {
            self.changed.notified().await;
        }
        let (sender, receiver) = (self.old_sender.lock().take(), self.old_receiver.lock().take());
        let drain = async {
            self.connection.until_relay_is_unused().await;
            drop(sender);
            if let Some(receiver) = receiver {
                receiver.until_end().await;
            }
        };
        _ = timeout(DRAIN_TIMEOUT, drain).await;
        self.connection.leave_relay();
    }
}

impl ControlReader<'_> {
    pub async fn next(&mut self) -> Result<Control, NetError> {
        loop {
            match self.stream.control().await? {
                Control::Moved if !self.has_moved => self.follow_move().await?,
                message => return Ok(message),
            }
        }
    }

    async fn follow_move(&mut self) -> Result<(), NetError> {
        let Handover { connection, old_receiver, changed, .. } = self.handover;
        if connection.first_relay().is_none() {
            return Err(Malformed("move: the connection is not relayed").into());
        }
        timeout(MOVE_TIMEOUT, connection.until_moved()).await.map_err(|_| NetError::Stalled)?;
        let stream = connection.accept_moved_control().await?;
        *old_receiver.lock() = Some(std::mem::replace(&mut self.stream, stream));
        self.has_moved = true;
        changed.notify_one();
        Ok(())
    }
}

impl ControlWriter<'_> {
    pub async fn send(
        &mut self,
        message: &Control,
        effort: Option<Effort>,
    ) -> Result<(), NetError> {
        self.stream.compressed_control(message, effort).await
    }

    /// Returns when [`Self::follow_move`] has something to do.
    pub async fn until_move_is_due(&self) {
        if self.has_moved {
            return std::future::pending().await;
        }
        self.handover.connection.until_moved().await;
    }

    /// Goes on with a stream on the direct path, if there now is one.
    pub async fn follow_move(&mut self) -> Result<(), NetError> {
        let Handover { connection, old_sender, changed, .. } = self.handover;
        if self.has_moved || !connection.has_moved() {
            return Ok(());
        }
        self.stream.control(&Control::Moved).await?;
        let mut stream = connection.open_moved_control().await?;
        // The peer learns of a stream only from its first message.
        stream.control(&Control::Observed(connection.address())).await?;
        *old_sender.lock() = Some(std::mem::replace(&mut self.stream, stream));
        self.has_moved = true;
        changed.notify_one();
        Ok(())
    }
}
