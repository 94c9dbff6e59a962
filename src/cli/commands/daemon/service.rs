//! The node and its doors, from taking the home to closing it.

use std::path::PathBuf;
use std::sync::Arc;

use feedmesh::{Config, Result};
use tokio::sync::mpsc;
use tokio::task::block_in_place;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::reload::Reloader;
use super::systemd;
use super::takeover::take_home;
use crate::cli::{config_record, stderr};
use crate::control::{Access, ReloadOrder, Role, Server};
use crate::http;

pub struct Service {
    pub home: PathBuf,
    pub config: Config,
    /// The config file that commands should read while the daemon is down.
    pub config_path: Option<PathBuf>,
    pub reloads: mpsc::Sender<ReloadOrder>,
    pub stop: CancellationToken,
}

impl Service {
    pub async fn run(self, reloader: Reloader) -> Result<()> {
        let Self { home, config, config_path, reloads, stop } = self;
        let Some(node) = stop.run_until_cancelled(take_home(&home, &config)).await.transpose()?
        else {
            return Ok(());
        };
        if let Err(error) = block_in_place(|| config_record::update(&home, config_path.as_deref()))
        {
            warn!(error = error.to_string(), "cannot record the config's path");
        }
        let counts = Arc::<http::GatewayCounts>::default();
        if let Some(address) = config.metrics.listen {
            let serve = http::monitor::bind(address, node.clone(), counts.clone()).await?.serve();
            tokio::spawn(stop.clone().run_until_cancelled_owned(serve));
        }
        if let Some(address) = config.gateway.listen {
            let serve = http::gateway::bind(address, node.clone(), counts).await?.serve();
            tokio::spawn(stop.clone().run_until_cancelled_owned(serve));
        }
        tokio::spawn(stop.clone().run_until_cancelled_owned(reloader.run(node.clone())));

        // Whoever finds the daemon ready also finds the log of its start.
        block_in_place(stderr::flush);
        let access =
            if config.control.group_access { Access::OwnerAndGroup } else { Access::Owner };
        let mut server = Server::new(node, &home, Role::Daemon { access, reloads });
        server.stop = stop;
        let listener = server.bind_or_log();
        systemd::notify("READY=1");
        server.run(listener).await
    }
}
