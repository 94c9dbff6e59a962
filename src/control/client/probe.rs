//! Tells a frozen server from one that is busy with a long request.
//!
//! Every server greets a new connection at once, whatever else it is doing.

use std::io::{self, Read};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::path::Path;

use crate::control::socket::{self, Connected};

/// Holds at most one connection, so that it does not fill the backlog of a frozen server.
#[derive(Default)]
pub struct Probe(Option<UnixStream>);

impl Probe {
    /// False while the server leaves a probe unanswered. One that is sent just now is not held
    /// against it, since this process may itself have been suspended. Never blocks.
    pub fn is_alive(&mut self, home: &Path) -> bool {
        let Some(mut stream) = self.0.take() else { return self.send(home) };
        let is_silent = stream.read(&mut [0]).is_err_and(|e| e.kind() == io::ErrorKind::WouldBlock);
        self.0 = is_silent.then_some(stream);
        !is_silent
    }

    fn send(&mut self, home: &Path) -> bool {
        match socket::connect(home) {
            Ok(Connected::Stream(stream)) => {
                // No request follows, and a server that is stopping must not wait for one.
                _ = stream.shutdown(Shutdown::Write);
                self.0 = Some(stream);
                true
            }
            Ok(Connected::BacklogFull) => false,
            // It has removed its socket, and is finishing its last requests.
            Ok(Connected::Nobody) | Err(_) => true,
        }
    }
}
