//! A node in the process of a command.

use std::io;
use std::os::unix::net::UnixStream;
use std::path::Path;

use feedmesh::{Config, Error, Node, Result};
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use crate::control::owner::runtime_as_owner;
use crate::control::server::{Role, Server};

pub struct Host {
    runtime: Runtime,
    server: Server,
    serving: JoinHandle<Result<()>>,
}

impl Host {
    pub fn open(home: &Path, config: Config) -> Result<Self> {
        let (runtime, home) = (runtime_as_owner(home)?, home.to_owned());
        // This thread may be root's, so whatever touches the home is spawned.
        let opening = runtime.spawn(async move {
            let server = Server::new(Node::open(&home, config).await?, &home, Role::Command);
            // Without the socket, other commands wait for this one instead.
            let serving = tokio::spawn(server.clone().run(server.bind().ok()));
            Ok::<_, Error>((server, serving))
        });
        let (server, serving) = runtime.block_on(opening).map_err(io::Error::other)??;
        Ok(Self { runtime, server, serving })
    }

    pub fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        theirs.set_nonblocking(true)?;
        let _runtime = self.runtime.enter();
        self.server.serve(tokio::net::UnixStream::from_std(theirs)?);
        Ok(ours)
    }

    /// Lets other commands that use the node end, and closes the home.
    pub fn close(self) -> Result<()> {
        self.server.stop.cancel();
        let result = self.runtime.block_on(self.serving);
        // A name lookup cannot be cancelled, and is not worth waiting for.
        self.runtime.shutdown_background();
        result.map_err(io::Error::other)?
    }
}
