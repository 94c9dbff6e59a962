//! `feedmesh daemon`: signals, systemd, and the node's life.

use std::path::Path;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use feedmesh::{Address, Config, Error, ErrorKind, LogFormat, Node, Result};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tracing::{Level, error, info, warn};

use crate::cli::context::Context;
use crate::cli::logging;
use crate::control::{Access, Role, Server, ask_to_yield};
use crate::http;

const POLL: Duration = Duration::from_millis(10);

#[derive(Debug, clap::Args)]
pub struct Command {
    /// The UDP address to listen on [default: [::]:7733]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<Address>,
    /// How to write the log. RUST_LOG sets its level [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<Format>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        let source = context.config_source(None)?;
        run(&context.home()?, move || {
            let mut config = source.load()?;
            config.listen = self.listen.clone().unwrap_or(config.listen);
            config.log.format = self.log_format.map_or(config.log.format, LogFormat::from);
            Ok(config)
        })
    }
}

impl From<Format> for LogFormat {
    fn from(format: Format) -> Self {
        match format {
            Format::Text => Self::Text,
            Format::Json => Self::Json,
        }
    }
}

/// `load` reads the config, at the start and on each SIGHUP.
fn run(home: &Path, load: impl Fn() -> Result<Config>) -> Result<()> {
    let config = load()?;
    let set_level = logging::start(config.log.format, config.log.level);
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(serve(home, config, load, set_level));
    // A name lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    result
}

async fn serve(
    home: &Path,
    config: Config,
    load: impl Fn() -> Result<Config>,
    set_level: impl Fn(Level),
) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stopped = std::pin::pin!(async move {
        tokio::select! {
            _ = terminate.recv() => "SIGTERM",
            _ = interrupt.recv() => "SIGINT",
        }
    });
    let node = tokio::select! {
        node = take_home(home, &config) => node?,
        _ = &mut stopped => return Ok(()),
    };
    let access = if config.control.group_access { Access::OwnerAndGroup } else { Access::Owner };
    let server = Server::new(node.clone(), home, Role::Daemon(access));
    if let Some(address) = config.metrics.listen {
        tokio::spawn(
            server
                .stop
                .clone()
                .run_until_cancelled_owned(http::serve(http::bind(address).await?, node.clone())),
        );
    }
    let listener = server.bind().map_err(|error| {
        Error::new(ErrorKind::Io, format_args!("cannot create the control socket: {error}"))
    })?;
    let stop = server.stop.clone();
    let serving = tokio::spawn(server.run(Some(listener)));
    tell_systemd(NotifyState::Ready);

    let reloads = async {
        while hangup.recv().await.is_some() {
            reload(&node, load(), &set_level).await;
        }
        std::future::pending().await
    };
    let signal = tokio::select! { signal = stopped => signal, never = reloads => never };
    info!(signal, "stopping");
    tell_systemd(NotifyState::Stopping);
    stop.cancel();
    serving.await.map_err(std::io::Error::other)??;
    info!("stopped");
    Ok(())
}

async fn reload(node: &Node, config: Result<Config>, set_level: impl Fn(Level)) {
    let applied = async {
        let config = config?;
        let level = config.log.level;
        node.reload(config).await.map(|kept| (kept, level))
    };
    match applied.await {
        Ok((kept, level)) => {
            set_level(level);
            if !kept.is_empty() {
                warn!(keys = kept.join(", "), "config changes need a restart");
            }
            info!("config reloaded");
        }
        Err(error) => error!(error = error.to_string(), "config not reloaded"),
    }
}

/// Does nothing unless systemd started the process.
fn tell_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        warn!(error = error.to_string(), "cannot notify systemd");
    }
}

/// Takes the home over from a command that has it open. Fails if another daemon has.
async fn take_home(home: &Path, config: &Config) -> Result<Node> {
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
