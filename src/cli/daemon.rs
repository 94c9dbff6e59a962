//! `feedmesh daemon`.

use std::path::Path;
use std::time::{Duration, Instant};

use feedmesh::{Config, Error, ErrorKind, Node, Result};
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use super::logging;
use crate::control::{Role, Server, ask_to_yield};

const POLL: Duration = Duration::from_millis(10);

pub fn run(home: &Path, config: Config) -> Result<()> {
    logging::start(config.log.format, config.log.level);
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(home, config));
    // A name lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    result
}

async fn serve(home: &Path, config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stopped = Box::pin(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    });
    let node = tokio::select! {
        node = take_home(home, config) => node?,
        _ = &mut stopped => return Ok(()),
    };
    let server = Server::new(node, home, Role::Daemon);
    let listener = server.bind().map_err(|error| {
        Error::new(ErrorKind::Io, format_args!("cannot create the control socket: {error}"))
    })?;
    let stop = server.stop.clone();
    tokio::spawn(async move {
        let signal = stopped.await;
        info!(signal, "stopping");
        stop.cancel();
    });
    server.run(Some(listener)).await?;
    info!("stopped");
    Ok(())
}

/// Takes the home over from a command that has it open. Fails if another daemon has.
async fn take_home(home: &Path, config: Config) -> Result<Node> {
    let mut tell_at = Some(Instant::now() + Duration::from_secs(1));
    loop {
        match Node::start(home, config.clone()).await {
            Err(error) if error.kind() == ErrorKind::HomeInUse => {
                tokio::task::block_in_place(|| ask_to_yield(home))?
            }
            result => return result,
        }
        if tell_at.take_if(|at| Instant::now() >= *at).is_some() {
            info!(home = ?home, "waiting for another process to close the home");
        }
        tokio::time::sleep(POLL).await;
    }
}
