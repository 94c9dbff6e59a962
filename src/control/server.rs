//! Serves the control socket, and winds its requests down when the node closes.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use feedmesh::{Error, ErrorKind, Node};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::{debug, warn};

use super::execute::execute;
use super::frame::{self, Tag};
use super::output::{Outgoing, Output};
use super::request::{Reply, Request, VERSION};
use super::socket::{self, Access};

/// How long a stopping daemon waits for requests that cannot be resumed.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Daemon(Access),
    /// A command that runs its own node. It gives way to a daemon.
    Command,
}

#[derive(Clone)]
pub struct Server {
    node: Node,
    role: Role,
    home: PathBuf,
    /// Cancel this to make [`Server::run`] wind down.
    pub stop: CancellationToken,
    requests: TaskTracker,
}

impl Server {
    pub fn new(node: Node, home: &Path, role: Role) -> Self {
        // With a handler, a file over `ulimit -f` is a write error and not the end of the process.
        _ = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()));
        Self {
            node,
            role,
            home: home.into(),
            stop: CancellationToken::new(),
            requests: TaskTracker::new(),
        }
    }

    pub fn bind(&self) -> io::Result<UnixListener> {
        let access = match self.role {
            Role::Daemon(access) => access,
            Role::Command => Access::Owner,
        };
        UnixListener::from_std(socket::bind(&self.home, access)?)
    }

    /// Serves until stopped, lets requests end, and shuts the node down.
    pub async fn run(self, listener: Option<UnixListener>) -> Result<(), Error> {
        if let Some(listener) = listener {
            self.stop.run_until_cancelled(self.accept(listener)).await;
            _ = std::fs::remove_file(socket::path(&self.home));
        }
        self.stop.cancelled().await;
        self.requests.close();
        match self.role {
            Role::Daemon(_) => _ = tokio::time::timeout(GRACE, self.requests.wait()).await,
            Role::Command => self.requests.wait().await,
        }
        self.node.shutdown().await
    }

    /// Serves one request. After a stop the client sees the stream close, and goes elsewhere.
    pub fn serve(&self, stream: UnixStream) {
        let server = self.clone();
        self.requests.spawn(async move {
            if !server.stop.is_cancelled()
                && let Err(error) = server.converse(stream).await
            {
                debug!(error = %error, "control connection ended");
            }
        });
    }

    async fn accept(&self, listener: UnixListener) {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => self.serve(stream),
                Err(error) => {
                    warn!(error = %error, "cannot accept a control connection");
                    tokio::time::sleep(Duration::from_millis(250)).await;
                }
            }
        }
    }

    async fn converse(&self, stream: UnixStream) -> io::Result<()> {
        let (mut input, mut output) = stream.into_split();
        output.write_all(&frame::json(&Reply::Ready { version: VERSION })?).await?;
        let body = read_frame(&mut input, Tag::Json).await?;

        let (sender, receiver) = mpsc::channel(2);
        let work = async move {
            let last = self.answer(&body, input, &Output(sender.clone())).await;
            _ = sender.send(Outgoing::Reply(last)).await;
            Ok(())
        };
        // A client that does not read, such as a pager, must not hold up the next owner.
        let write = async {
            let stuck = async {
                self.stop.cancelled().await;
                tokio::time::sleep(GRACE).await;
            };
            write_frames(receiver, &mut output, stuck).await
        };
        tokio::try_join!(work, write).map(drop)
    }

    async fn answer(&self, body: &[u8], input: OwnedReadHalf, output: &Output) -> Reply {
        let request = match serde_json::from_slice(body) {
            Ok(Request::Yield) if self.role == Role::Command => {
                self.stop.cancel();
                return Reply::Done(().into());
            }
            Ok(request) => request,
            Err(error) => {
                let message = format!(
                    "the daemon does not understand this command ({error}); \
                     restart it to run the installed version"
                );
                return Reply::Failed(Error::new(ErrorKind::Io, message));
            }
        };
        let is_resumable = request.is_resumable();
        tokio::select! {
            result = execute(&self.node, request, input, output) => {
                result.map_or_else(Reply::Failed, Reply::Done)
            }
            () = self.stop.cancelled(), if is_resumable => Reply::Leaving,
        }
    }
}

async fn read_frame(input: &mut OwnedReadHalf, expected: Tag) -> io::Result<Vec<u8>> {
    let mut header = [0; frame::HEADER];
    input.read_exact(&mut header).await?;
    let (tag, length) = frame::parse_header(header)?;
    if tag != expected {
        return Err(io::ErrorKind::InvalidData.into());
    }
    let mut body = Vec::with_capacity(length);
    if input.take(length as u64).read_to_end(&mut body).await? < length {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    Ok(body)
}

/// Gives up on a client that can resume, once `stuck` has passed.
async fn write_frames(
    mut frames: mpsc::Receiver<Outgoing>,
    output: &mut OwnedWriteHalf,
    stuck: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut stuck = std::pin::pin!(stuck);
    let mut is_resumable = false;
    while let Some(outgoing) = frames.recv().await {
        is_resumable |= matches!(outgoing, Outgoing::Reply(Reply::Resume(_)));
        let write = async {
            match &outgoing {
                Outgoing::Reply(reply) => output.write_all(&frame::json(reply)?).await,
                Outgoing::Data(data) => {
                    output.write_all(&frame::header(Tag::Data, data.len())).await?;
                    output.write_all(data).await
                }
            }
        };
        tokio::select! {
            written = write => written?,
            () = &mut stuck, if is_resumable => return Err(io::ErrorKind::TimedOut.into()),
        }
    }
    Ok(())
}
