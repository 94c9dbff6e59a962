//! `id` and `allow`.

use clap::Subcommand;
use feedmesh::{FeedRef, NodeId, Result, Status};
use serde_json::json;

use crate::cli::context::Context;
use crate::control::Request;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print this node's identity
    Id,
    /// Share a feed only with the given nodes
    Allow {
        feed: FeedRef,
        /// Identities, as `feedmesh id` prints them. They replace the feed's list
        #[arg(value_name = "ID", required_unless_present = "anyone")]
        nodes: Vec<NodeId>,
        /// Share it with anyone who has its key
        #[arg(long, conflicts_with = "nodes")]
        anyone: bool,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Id => {
                context.make_home_if_missing();
                let Status { id, .. } = context.call(Request::Status)?;
                context.console.report(&json!({ "id": id }), |_| id.to_string())
            }
            Self::Allow { feed, nodes, anyone: _ } => context.call(Request::Allow { feed, nodes }),
        }
    }
}
