//! Sends requests to whoever has the home open, and opens the home if nobody has. Blocks.

use std::io::{self, BufReader, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use feedmesh::{Config, Error, ErrorKind, Node, Progress, Result};
use serde::de::DeserializeOwned;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;

use super::frame::{self, Tag};
use super::request::{Reply, Request, VERSION};
use super::server::{Role, Server};
use super::socket;

const POLL: Duration = Duration::from_millis(10);
/// How long a client that lost its node leaves the home to a daemon that may be starting.
const HANDOVER: Duration = Duration::from_millis(300);
const PATIENCE_BEFORE_WARNING: Duration = Duration::from_secs(3);
const UPLOAD_PIECE: usize = 256 << 10;

pub struct Client {
    home: PathBuf,
    /// Called only if this process has to open the home.
    config: Box<dyn Fn() -> Result<Config>>,
    host: Option<Host>,
    open_after: Instant,
}

/// Receives what a request produces along the way.
pub trait Observer {
    fn data(&mut self, bytes: &[u8]) -> Result<()>;
    fn progress(&mut self, progress: Progress);
    fn warning(&mut self, message: &str);
    fn round(&mut self, result: serde_json::Value) -> Result<()>;
}

/// A node in this process.
struct Host {
    runtime: Runtime,
    server: Server,
    serving: JoinHandle<Result<()>>,
}

struct Connection(BufReader<UnixStream>);

enum Frame {
    Reply(Reply),
    Data(Vec<u8>),
}

/// Asks a command that has `home` open to close it. Fails if a daemon has it open.
pub fn ask_to_yield(home: &Path) -> Result<()> {
    let Some(mut connection) = Connection::to_socket(home)? else { return Ok(()) };
    _ = connection.send(&Request::Yield);
    match connection.receive() {
        Ok(Frame::Reply(Reply::Failed(error))) => Err(error),
        _ => Ok(()),
    }
}

impl Client {
    pub fn new(home: PathBuf, config: impl Fn() -> Result<Config> + 'static) -> Self {
        Self { home, config: Box::new(config), host: None, open_after: Instant::now() }
    }

    /// A resumable request carries on when the daemon restarts.
    pub fn call<T: DeserializeOwned>(
        &mut self,
        mut request: Request,
        observer: &mut dyn Observer,
    ) -> Result<T> {
        loop {
            let mut connection = self.connect(observer)?;
            _ = connection.send(&request);
            match connection.finish(&mut request, observer)? {
                Some(result) => return Ok(result),
                None if request.is_resumable() => self.open_after = Instant::now() + HANDOVER,
                None => return Err(interrupted("")),
            }
        }
    }

    /// Sends `request` with all of `input`. `sent` is told the size of each piece.
    pub fn upload<T: DeserializeOwned>(
        &mut self,
        mut request: Request,
        mut input: impl Read,
        observer: &mut dyn Observer,
        mut sent: impl FnMut(usize),
    ) -> Result<T> {
        let mut connection = self.connect(observer)?;

        let mut piece = vec![0; frame::HEADER + UPLOAD_PIECE];
        // If the node stops reading, its reply says why.
        let mut is_open = connection.send(&request).is_ok();
        let mut is_whole = false;
        while is_open && !is_whole {
            let length = match input.read(&mut piece[frame::HEADER..]) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                result => result.map_err(|error| {
                    Error::new(ErrorKind::Io, format_args!("cannot read the input: {error}"))
                })?,
            };
            piece[..frame::HEADER].copy_from_slice(&frame::header(Tag::Data, length));
            is_open = connection.0.get_mut().write_all(&piece[..frame::HEADER + length]).is_ok();
            is_whole = is_open && length == 0;
            sent(length);
        }
        let outcome = if is_whole {
            "; the input was stored whole or not at all"
        } else {
            "; nothing was stored"
        };
        connection.finish(&mut request, observer)?.ok_or_else(|| interrupted(outcome))
    }

    /// If this process has the home open, lets other commands that use it end, and closes it.
    pub fn close(&mut self) -> Result<()> {
        let Some(host) = self.host.take() else { return Ok(()) };
        host.server.stop.cancel();
        let result = host.runtime.block_on(host.serving);
        // A name lookup cannot be cancelled, and is not worth waiting for.
        host.runtime.shutdown_background();
        result.map_err(io::Error::other)?
    }

    pub fn has_home_open(&self) -> bool {
        self.host.is_some()
    }

    fn connect(&mut self, observer: &mut dyn Observer) -> Result<Connection> {
        let mut warn_at = Some(Instant::now() + PATIENCE_BEFORE_WARNING);
        loop {
            if let Some(host) = &self.host {
                if let Some(connection) = Connection::greet(host.connect()?)? {
                    return Ok(connection);
                }
                self.close()?;
                self.open_after = Instant::now() + HANDOVER;
            }
            if let Some(connection) = Connection::to_socket(&self.home)? {
                return Ok(connection);
            }
            if Instant::now() >= self.open_after {
                match Host::open(&self.home, (self.config)()?) {
                    Err(error) if error.kind() == ErrorKind::HomeInUse => {
                        if warn_at.take_if(|at| Instant::now() >= *at).is_some() {
                            observer.warning(&format!("{error}; waiting for it"));
                        }
                    }
                    host => {
                        self.host = Some(host?);
                        continue;
                    }
                }
            }
            std::thread::sleep(POLL);
        }
    }
}

impl Host {
    fn open(home: &Path, config: Config) -> Result<Self> {
        let runtime = Runtime::new()?;
        let node = runtime.block_on(Node::open(home, config))?;
        let context = runtime.enter();
        let server = Server::new(node, home, Role::Command);
        // Without the socket, other commands wait for this one instead.
        let serving = runtime.spawn(server.clone().run(server.bind().ok()));
        drop(context);
        Ok(Self { runtime, server, serving })
    }

    fn connect(&self) -> io::Result<UnixStream> {
        let (ours, theirs) = UnixStream::pair()?;
        theirs.set_nonblocking(true)?;
        let _runtime = self.runtime.enter();
        self.server.serve(tokio::net::UnixStream::from_std(theirs)?);
        Ok(ours)
    }
}

impl Connection {
    fn to_socket(home: &Path) -> Result<Option<Self>> {
        let stream = socket::connect(home).map_err(|error| {
            Error::new(
                ErrorKind::Io,
                format_args!(
                    "cannot use {}: {error}; run this as the home's owner, or as a member \
                     of its group",
                    socket::path(home).display()
                ),
            )
        })?;
        stream.map_or(Ok(None), Self::greet)
    }

    /// `None` if the node is closing and takes no more requests.
    fn greet(stream: UnixStream) -> Result<Option<Self>> {
        let mut connection = Self(BufReader::new(stream));
        match connection.receive() {
            Ok(Frame::Reply(Reply::Ready { version: VERSION })) => Ok(Some(connection)),
            Err(error) if error.kind() != io::ErrorKind::InvalidData => Ok(None),
            _ => Err(Error::new(
                ErrorKind::Io,
                "the daemon is of another version than this command; restart it",
            )),
        }
    }

    fn send(&mut self, request: &Request) -> io::Result<()> {
        self.0.get_mut().write_all(&frame::json(request)?)
    }

    /// Reads to the last reply, and keeps `request` up to date. `None` if the node went away.
    fn finish<T: DeserializeOwned>(
        &mut self,
        request: &mut Request,
        observer: &mut dyn Observer,
    ) -> Result<Option<T>> {
        let mut resume = None;
        loop {
            match self.receive() {
                Ok(Frame::Data(bytes)) => {
                    observer.data(&bytes)?;
                    if let Some(next) = resume.take() {
                        *request = next;
                    }
                }
                Ok(Frame::Reply(Reply::Resume(next))) => resume = Some(next),
                Ok(Frame::Reply(Reply::Progress(progress))) => observer.progress(progress),
                Ok(Frame::Reply(Reply::Warning(message))) => observer.warning(&message),
                Ok(Frame::Reply(Reply::Done(value))) => {
                    return Ok(serde_json::from_value(value).map(Some).map_err(io::Error::from)?);
                }
                Ok(Frame::Reply(Reply::Round(result))) => observer.round(result)?,
                Ok(Frame::Reply(Reply::Failed(error))) => return Err(error),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    return Err(error.into());
                }
                Ok(Frame::Reply(Reply::Leaving | Reply::Ready { .. })) | Err(_) => return Ok(None),
            }
        }
    }

    fn receive(&mut self) -> io::Result<Frame> {
        let mut header = [0; frame::HEADER];
        self.0.read_exact(&mut header)?;
        let (tag, length) = frame::parse_header(header)?;
        let mut body = vec![0; length];
        self.0.read_exact(&mut body)?;
        Ok(match tag {
            Tag::Json => Frame::Reply(serde_json::from_slice(&body)?),
            Tag::Data => Frame::Data(body),
        })
    }
}

fn interrupted(outcome: &str) -> Error {
    Error::new(
        ErrorKind::Closed,
        format_args!("the daemon stopped before it had answered{outcome}"),
    )
}
