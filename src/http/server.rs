//! Accepts HTTP clients, and answers one request for each.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use feedmesh::{Error, ErrorKind, Node, Result};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;

use super::routes::respond;

/// One more client than this takes the place of another.
const MAX_CLIENTS: usize = 32;
/// A client keeps its place this long, so that a flood behind it cannot push it out unread.
const LEAST_STAY: Duration = Duration::from_millis(20);
const HEADER_TIMEOUT: Duration = Duration::from_secs(3);
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

struct Client {
    since: Instant,
    stage: Arc<Mutex<Stage>>,
    task: JoinHandle<()>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    ReadingRequest,
    MakingPage,
    SendingPage,
}

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| {
        Error::new(ErrorKind::Io, format_args!("cannot serve metrics on {address}: {error}"))
    })?;
    tracing::info!(address = %listener.local_addr()?, "serving metrics");
    Ok(listener)
}

pub async fn serve(listener: TcpListener, node: Node) {
    let mut clients = VecDeque::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                make_room(&mut clients).await;
                clients.push_back(Client::serve(stream, node.clone()));
            }
            Err(_) => tokio::time::sleep(Duration::from_millis(250)).await,
        }
    }
}

/// Closes the oldest client that is slow to ask, or else the oldest that is slow to read.
async fn make_room(clients: &mut VecDeque<Client>) {
    loop {
        clients.retain(|client| !client.task.is_finished());
        if clients.len() < MAX_CLIENTS {
            return;
        }
        let oldest_in = |stage| clients.iter().position(|client| client.lingers_in(stage));
        let slowest = oldest_in(Stage::ReadingRequest).or_else(|| oldest_in(Stage::SendingPage));
        match slowest.and_then(|at| clients.remove(at)) {
            Some(client) => client.close().await,
            None => tokio::time::sleep(LEAST_STAY / 4).await,
        }
    }
}

impl Client {
    fn serve(stream: TcpStream, node: Node) -> Self {
        let stage = Arc::new(Mutex::new(Stage::ReadingRequest));
        let service = hyper::service::service_fn({
            let stage = stage.clone();
            move |request| {
                let (node, stage) = (node.clone(), stage.clone());
                let path = request.uri().path().to_owned();
                async move {
                    *stage.lock() = Stage::MakingPage;
                    let response = respond(&node, &path).await;
                    *stage.lock() = Stage::SendingPage;
                    Ok::<_, Infallible>(response)
                }
            }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service);
        let task =
            tokio::spawn(async { _ = tokio::time::timeout(CLIENT_TIMEOUT, connection).await });
        Self { since: Instant::now(), stage, task }
    }

    fn lingers_in(&self, stage: Stage) -> bool {
        *self.stage.lock() == stage && self.since.elapsed() >= LEAST_STAY
    }

    /// Returns once its descriptor is free.
    async fn close(self) {
        self.task.abort();
        _ = self.task.await;
    }
}
