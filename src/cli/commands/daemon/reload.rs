//! Reloads the config, on SIGHUP and for `feedmesh config reload`.

use std::time::Duration;

use feedmesh::{Error, ErrorKind, Node, Result};
use tokio::sync::mpsc;
use tracing::{Level, error, info, warn};

use super::settings::Settings;
use super::thread::on_own_thread;
use crate::control::{ReloadOrder, Reloaded};

/// A read that hangs must not hold up later reloads.
const READ_LIMIT: Duration = Duration::from_secs(10);

pub struct Reloader {
    pub settings: Settings,
    pub orders: mpsc::Receiver<ReloadOrder>,
    pub set_level: Box<dyn Fn(Level) + Send + Sync>,
}

impl Reloader {
    pub async fn run(mut self, node: Node) {
        while let Some(order) = self.orders.recv().await {
            let outcome = self.reload(&node).await;
            match &outcome {
                Ok(Reloaded { needs_restart }) => {
                    if !needs_restart.is_empty() {
                        warn!(keys = needs_restart.join(", "), "config changes need a restart");
                    }
                    info!("config reloaded");
                }
                Err(error) => error!(error = error.to_string(), "config not reloaded"),
            }
            _ = order.send(outcome.map_err(|error| {
                Error::new(
                    ErrorKind::Config,
                    format_args!("the old config stays in force: {error}"),
                )
            }));
        }
    }

    async fn reload(&self, node: &Node) -> Result<Reloaded> {
        let settings = self.settings.clone();
        let load = tokio::time::timeout(READ_LIMIT, on_own_thread(move || settings.load_again()));
        let config = load.await.map_err(|_| {
            let message = format!("reading the config took over {} seconds", READ_LIMIT.as_secs());
            Error::new(ErrorKind::Config, message)
        })??;
        let level = config.log.level;
        let kept = node.reload(config).await?;
        (self.set_level)(level);
        Ok(Reloaded { needs_restart: kept.into_iter().map(String::from).collect() })
    }
}
