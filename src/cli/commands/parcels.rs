//! `send` and `get`. Each runs a node of its own, and leaves the home and its daemon alone.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytesize::ByteSize;
use clap::Subcommand;
use feedmesh::{
    Address, Config, Error, ErrorKind, GetOptions, Link, LogFormat, PeerAddr, Quoted, Result,
    SendOptions, Sending,
};
use tokio::runtime::Runtime;

use super::folder::warn_of_skipped;
use super::interruptions::Interruptions;
use crate::cli::console::Console;
use crate::cli::context::Context;
use crate::cli::times::duration;
use crate::cli::{config_source, logging};
use crate::control::Observer;

const LOOK_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print a link to a file or a directory, and serve it until stopped
    Send {
        path: PathBuf,
        /// A relay to be found at, for a receiver that cannot dial this host [default: the config's]
        #[arg(long = "relay", value_name = "HOST:PORT")]
        relays: Vec<PeerAddr>,
        /// The UDP address to listen on [default: every interface, on the advertised or a free port]
        #[arg(long, value_name = "HOST:PORT")]
        listen: Option<Address>,
        /// An address for the link, such as that of a forwarded port [default: the interfaces']
        #[arg(long, value_name = "HOST:PORT")]
        advertise: Vec<Address>,
    },
    /// Fetch what `send` serves, and put it under its own name into a directory
    Get {
        link: Link,
        #[arg(default_value = ".")]
        dir: PathBuf,
        /// Replace files that are there already
        #[arg(long)]
        force: bool,
        /// Give up after this long without progress [default: 30s]
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        timeout: Option<Duration>,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        let (config, runtime) = (load_config(context)?, Runtime::new()?);
        // Whatever the node would log as an error ends the command, which then says it.
        if std::env::var_os("RUST_LOG").is_some() {
            _ = logging::start(LogFormat::Text, tracing::Level::ERROR);
        }
        match self {
            Self::Send { path, relays, listen, advertise } => {
                let mut options = SendOptions::default();
                let advertised = advertise.first().map(|it| format!("[::]:{}", it.port()).parse());
                options.listen = listen.or(advertised.transpose()?).unwrap_or(options.listen);
                options.relays = if relays.is_empty() { config.relays } else { relays };
                (options.advertise, options.network) = (advertise, config.network);
                options.private = context.home().into_iter().collect();
                runtime.block_on(send(&mut context.console, &path, options))
            }
            Self::Get { link, dir, force, timeout } => {
                let mut options = GetOptions::default();
                (options.force, options.timeout, options.network) =
                    (force, timeout, config.network);
                options.private = context.home().into_iter().collect();
                runtime.block_on(get(&mut context.console, &link, &dir, options))
            }
        }
    }
}

/// For its relays and its `[network]` table.
fn load_config(context: &mut Context) -> Result<Config> {
    let Ok(source) = context.config_source(None) else { return Ok(Config::default()) };
    let path = source.for_command(&mut context.console).unwrap_or_else(|error| {
        context.console.warning(&format!("going on without a config: {error}"));
        None
    });
    config_source::load(path.as_deref())
}

async fn send(console: &mut Console, path: &Path, options: SendOptions) -> Result<()> {
    let mut interruptions = Interruptions::listen()?;
    let sending = Sending::start(path, options).await?;
    let mut is_offered = false;
    let serve = async {
        let bytes = offer(console, &sending).await?;
        is_offered = true;
        watch(console, &sending, bytes).await;
        Ok(())
    };
    let served = tokio::select! {
        served = serve => served,
        () = interruptions.next() => Ok(()),
    };
    let stopped = sending.stop().await;
    served.and(stopped)?;
    is_offered
        .then_some(())
        .ok_or_else(|| Error::new(ErrorKind::Closed, "stopped before the link was ready"))
}

/// Returns the size of what is sent.
async fn offer(console: &mut Console, sending: &Sending) -> Result<u64> {
    let offered = sending.offer(|progress| console.progress(progress)).await?;
    console.report(&offered, |offered| offered.link.to_string())?;
    warn_of_skipped(console, &offered.skipped);
    console.note(format_args!(
        "serving {} until Ctrl-C; on the other host, run\n  feedmesh get '{}'",
        ByteSize(offered.bytes),
        offered.link
    ));
    Ok(offered.bytes)
}

/// Shows the receivers and the relays for ever.
async fn watch(console: &mut Console, sending: &Sending, size: u64) {
    let (mut away, mut receivers, mut sent_before) = (Vec::new(), Vec::new(), 0);
    console.restart_bar();
    loop {
        let unreachable = sending.unreachable_relays();
        for (relay, reason) in unreachable.iter().filter(|(relay, _)| !away.contains(relay)) {
            console.warning(&format!("relay {relay}: {reason}; trying again"));
        }
        away = unreachable.into_iter().map(|(relay, _)| relay).collect();

        let mut peers = sending.peers();
        peers.retain(|peer| peer.feeds > 0);
        let now: Vec<_> =
            peers.iter().filter_map(|it| Some((it.id, it.path?, it.address.clone()))).collect();
        for (_, path, address) in now.iter().filter(|receiver| !receivers.contains(*receiver)) {
            console.note(format_args!("sending, {path}: {address}"));
        }
        receivers = now;

        let sent = sending.bytes_sent();
        if !peers.is_empty() {
            let done = peers.iter().map(|peer| peer.bytes_served.min(size)).sum();
            console.bar.set(done, Some(size.saturating_mul(peers.len() as u64)));
        } else if sent > sent_before {
            console.restart_bar();
            console.note(match sent - sent_before {
                bytes if bytes >= size => format!("sent {}", ByteSize(bytes)),
                bytes => format!(
                    "sent {} of {}; the receiver has stopped, or had the rest",
                    ByteSize(bytes),
                    ByteSize(size)
                ),
            });
            sent_before = sent;
        }
        tokio::time::sleep(LOOK_INTERVAL).await;
    }
}

async fn get(console: &mut Console, link: &Link, dir: &Path, options: GetOptions) -> Result<()> {
    let mut interruptions = Interruptions::listen()?;
    let progress = |progress| console.progress(progress);
    let received = feedmesh::get(link, dir, options, progress, interruptions.next()).await?;
    console.report(&received, |received| Quoted(received.path.as_os_str().as_bytes()).to_string())
}
