//! What a handle needs of its node.

use std::sync::Arc;

use tokio_util::sync::DropGuard;

use crate::config::Config;
use crate::home::Catalog;
use crate::swarm::Swarm;
use crate::tasks::Tasks;

#[derive(Clone)]
pub(crate) struct Context {
    pub catalog: Arc<Catalog>,
    pub swarm: Arc<Swarm>,
    /// Stops the node's tasks once the last handle is gone.
    _running: Option<Arc<DropGuard>>,
}

impl Context {
    pub fn new(catalog: Arc<Catalog>, swarm: Arc<Swarm>, running: DropGuard) -> Self {
        Self { catalog, swarm, _running: Some(running.into()) }
    }

    /// For the node's own tasks, which must not keep it running.
    pub fn for_tasks(&self) -> Self {
        Self { _running: None, ..self.clone() }
    }

    pub fn config(&self) -> Arc<Config> {
        self.swarm.local.config()
    }

    pub fn tasks(&self) -> &Tasks {
        &self.swarm.local.tasks
    }
}
