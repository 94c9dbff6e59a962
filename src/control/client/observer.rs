//! Where the output of a request goes.

use std::os::fd::BorrowedFd;

use feedmesh::{Progress, Result};

/// Receives what a request produces along the way.
pub trait Observer {
    fn data(&mut self, bytes: &[u8]) -> Result<()>;
    fn progress(&mut self, progress: Progress);
    fn warning(&mut self, message: &str);
    fn round(&mut self, result: serde_json::Value) -> Result<()>;

    /// Returns once the data so far would outlast a power cut, where that can be had.
    fn make_durable(&mut self) -> Result<()> {
        Ok(())
    }

    /// The pipe or the socket that the data goes to, if it goes to one.
    fn pipe(&self) -> Option<BorrowedFd<'_>> {
        None
    }

    /// Is told that the reader of that pipe has gone, before the request fails.
    fn pipe_closed(&mut self) {}
}

/// Ignores everything.
pub struct Nobody;

impl Observer for Nobody {
    fn data(&mut self, _: &[u8]) -> Result<()> {
        Ok(())
    }

    fn progress(&mut self, _: Progress) {}

    fn warning(&mut self, _: &str) {}

    fn round(&mut self, _: serde_json::Value) -> Result<()> {
        Ok(())
    }
}
