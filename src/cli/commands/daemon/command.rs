//! Starts and stops the daemon.
//!
//! The main thread only watches the signals. Whatever could hang runs on another thread, so that
//! SIGTERM works at any time.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use feedmesh::{Address, Error, ErrorKind, LogFormat, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::reload::Reloader;
use super::service::Service;
use super::settings::Settings;
use super::signals;
use super::systemd;
use super::thread::on_own_thread;
use crate::cli::commands::interruptions::StopSignals;
use crate::cli::context::Context;
use crate::cli::{logging, stderr};
use crate::control::runtime_as_owner;

/// Giving up loses nothing that a crash would not.
const SHUTDOWN_LIMIT: Duration = Duration::from_secs(15);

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
        // Even the error for a bad config must not wait for a log that hangs.
        stderr::start_queue();
        raise_descriptor_limit();
        let settings = Settings {
            source: context.config_source(None)?,
            listen: self.listen,
            log_format: self.log_format.map(LogFormat::from),
        };
        let main_thread = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        main_thread.block_on(supervise(context.home()?, settings))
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

async fn supervise(home: PathBuf, settings: Settings) -> Result<()> {
    let mut stop_signals = StopSignals::listen()?;
    let (reloads, orders) = mpsc::channel(1);
    signals::reload_on_hangup(reloads.clone())?;

    let prepare = on_own_thread({
        let (home, settings) = (home.clone(), settings.clone());
        move || Ok((settings.load()?, settings.source.path_to_record(), runtime_as_owner(&home)?))
    });
    let (config, config_path, runtime) = tokio::select! {
        prepared = prepare => prepared?,
        _ = stop_signals.next() => return Ok(()),
    };
    let set_level = Box::new(logging::start(config.log.format, config.log.level));
    let reloader = Reloader { settings, orders, set_level };
    let stop = CancellationToken::new();
    let service = Service { home, config, config_path, reloads, stop: stop.clone() };

    let mut running = runtime.spawn(service.run(reloader));
    let result = tokio::select! {
        ended = &mut running => ended.map_err(|error| io::Error::other(error).into()).flatten(),
        signal = stop_signals.next() => {
            info!(signal, "stopping");
            systemd::notify("STOPPING=1");
            stop.cancel();
            await_shutdown(running, &mut stop_signals).await
        }
    };
    // A name lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    result
}

async fn await_shutdown(running: JoinHandle<Result<()>>, signals: &mut StopSignals) -> Result<()> {
    let cause = tokio::select! {
        ended = running => {
            ended.map_err(io::Error::other)??;
            info!("stopped");
            return Ok(());
        }
        signal = signals.next() => format!("on a second signal, {signal}"),
        () = tokio::time::sleep(SHUTDOWN_LIMIT) => {
            format!("after {} seconds, since a disk or a file hangs", SHUTDOWN_LIMIT.as_secs())
        }
    };
    let message = format!("gave up on a clean shutdown {cause}; acknowledged appends are safe");
    Err(Error::new(ErrorKind::Io, message))
}

/// Each client of the gateway or of a relay on TCP takes a descriptor, and the usual soft limit is 1,024.
fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    _ = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
}
