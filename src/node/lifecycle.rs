//! Opens a home, wires the parts of a node together, and shuts them down.

use std::fmt;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use tokio::time::Instant;
use tracing::{info, warn};

use super::survey::Survey;
use crate::config::Config;
use crate::error::{Error, ErrorKind, Result};
use crate::handle::Context;
use crate::home::{Catalog, Home};
use crate::jobs::Supervisor;
use crate::names::NodeId;
use crate::net::{Endpoint, Identity};
use crate::swarm::{LocalNode, Swarm};
use crate::tasks::Tasks;
use crate::text::Quoted;

/// A home folder with its feeds, and the connections that replicate them.
///
/// Clones are handles to the same node. A node needs a tokio runtime with I/O and time enabled.
/// Call [`Node::shutdown`] at the end. Merely dropping every handle loses no append, but peers
/// are not told, and the last second of downloads is fetched again.
#[derive(Clone)]
pub struct Node {
    pub(super) context: Context,
    pub(super) started: Instant,
    pub(super) jobs: Arc<Supervisor>,
    pub(super) survey: Arc<Survey>,
    /// Held while the config is reloaded.
    pub(super) reloading: Arc<tokio::sync::Mutex<()>>,
}

/// Whether a node listens and does standing work, or only what it is called for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Serving,
    OnCall,
}

impl Node {
    /// Opens `home`, listens for peers, serves every feed and follows every subscription.
    ///
    /// The home is created if it is missing. Only one node can have it open: others get
    /// [`ErrorKind::HomeInUse`].
    pub async fn start(home: impl AsRef<Path>, config: Config) -> Result<Self> {
        Self::new(home.as_ref(), config, Role::Serving).await
    }

    /// Opens `home` without listening. The node connects to peers only while a call needs them,
    /// and fetches only what that call lacks.
    pub async fn open(home: impl AsRef<Path>, config: Config) -> Result<Self> {
        Self::new(home.as_ref(), config, Role::OnCall).await
    }

    /// The identity that this node proves to its peers. It is kept in the home.
    pub fn id(&self) -> NodeId {
        self.context.swarm.local.id
    }

    /// The address that the node listens on, if it does.
    pub fn local_addr(&self) -> Option<SocketAddr> {
        self.context.swarm.local.endpoint.local_addr()
    }

    /// Says goodbye to the peers, makes everything durable, and releases the home.
    ///
    /// Calls that are still running fail with [`ErrorKind::Closed`]. An append among them is
    /// either whole or absent. The error is the first feed that could not be flushed.
    pub async fn shutdown(&self) -> Result<()> {
        let Context { catalog, swarm, .. } = &self.context;
        self.jobs.stop();
        let ((), closed) = tokio::join!(swarm.leave(), catalog.close_all());
        self.context.tasks().finish().await;
        catalog.home().unlock();
        closed
    }

    pub(crate) fn swarm(&self) -> &Arc<Swarm> {
        &self.context.swarm
    }

    async fn new(path: &Path, config: Config, role: Role) -> Result<Self> {
        let (tasks, path) = (Tasks::new(), path.to_owned());
        let running = tasks.stop.clone().drop_guard();
        let open = move || Home::open(&path).and_then(|home| Ok((home.identity()?, home)));
        let (identity, home) = tasks.blocking(open).await??;
        let identity = Identity(identity.into());

        let mut endpoint = Endpoint::new(identity.clone(), (&config.network).into());
        if role == Role::Serving {
            endpoint = endpoint.listen(&config.listen).await.map_err(|error| {
                let advice = "choose another address with --listen or `listen` in the config";
                let message = format!("cannot listen on {}: {error}; {advice}", config.listen);
                Error::new(ErrorKind::Io, message)
            })?;
        }
        let swarm = Swarm::start(LocalNode::new(identity.id(), endpoint, tasks.clone()), config);
        let catalog = Catalog::new(home, tasks, swarm.clone()).await?;
        swarm.local.set_catalog(&catalog);
        let context = Context::new(catalog, swarm, running);
        let jobs = Supervisor::new(&context);
        let survey = Survey::new(&context);
        let node =
            Self { context, started: Instant::now(), jobs, survey, reloading: Arc::default() };
        node.jobs.declare_subscriptions().await?;
        if role == Role::Serving {
            node.serve().await;
        }
        node.context.swarm.listen();
        node.jobs.assign_jobs().await;
        Ok(node)
    }

    async fn serve(&self) {
        let catalog = &self.context.catalog;
        for clash in catalog.name_clashes() {
            warn!(feed = clash.name, reason = clash.to_string(), "name used twice");
        }
        self.survey.check(catalog.entries()).await;
        info!(
            address = self.local_addr().map(|address| address.to_string()),
            id = %self.id(),
            home = Quoted(catalog.home().path().as_os_str().as_encoded_bytes()).to_string(),
            feeds = catalog.entries().len(),
            "listening"
        );
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Node")
            .field("home", &self.context.catalog.home().path())
            .field("id", &self.id())
            .finish()
    }
}
