//! Accepts HTTP clients, and answers one request for each.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use feedmesh::{Error, ErrorKind, Node, Result};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use super::routes::respond;

const MAX_CLIENTS: usize = 16;
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);

pub async fn bind(address: SocketAddr) -> Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    let listener = listener.map_err(|error| {
        Error::new(ErrorKind::Io, format_args!("cannot serve metrics on {address}: {error}"))
    })?;
    tracing::info!(address = %listener.local_addr()?, "serving metrics");
    Ok(listener)
}

pub async fn serve(listener: TcpListener, node: Node) {
    let clients = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(permit) = clients.clone().acquire_owned().await {
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(250)).await;
            continue;
        };
        let node = node.clone();
        let service = hyper::service::service_fn(move |request| {
            let (node, path) = (node.clone(), request.uri().path().to_owned());
            async move { Ok::<_, Infallible>(respond(&node, &path).await) }
        });
        let connection =
            http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
        tokio::spawn(async move {
            let _permit = permit;
            tokio::time::timeout(CLIENT_TIMEOUT, connection).await
        });
    }
}
