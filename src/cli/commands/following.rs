//! `subscribe`, `unsubscribe`, `rename` and `remove`.

use clap::Subcommand;
use feedmesh::{FeedInfo, FeedRef, Interval, Result, Subscription, parse_size};

use crate::cli::context::Context;
use crate::cli::render;
use crate::cli::source::Source;
use crate::control::Request;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Keep a feed up to date, also after restarts
    Subscribe {
        #[command(flatten)]
        source: Source,
        /// A local name for the feed
        #[arg(long)]
        name: Option<String>,
        /// Follow the head, and fetch blocks only when they are read
        #[arg(long)]
        sparse: bool,
        /// Keep only these blocks
        #[arg(long, value_name = "RANGE", conflicts_with = "sparse")]
        blocks: Option<Interval>,
        /// Pause the feed before its files take more disk space than this
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        max_size: Option<u64>,
        /// Return once the wanted blocks of the peers' current head are durable
        #[arg(long)]
        wait: bool,
    },
    /// Stop following a feed, and keep what is held
    Unsubscribe { feed: FeedRef },
    /// Give a feed another local name
    Rename { feed: FeedRef, name: String },
    /// Delete the local copy of a feed
    Remove {
        feed: FeedRef,
        /// Also delete a feed that has its secret key
        #[arg(long)]
        force: bool,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Subscribe { source, name, sparse, blocks, max_size, wait } => {
                let mut subscription =
                    if sparse { Subscription::sparse() } else { Subscription::default() };
                subscription.blocks = blocks.unwrap_or(subscription.blocks);
                subscription.name = name;
                subscription.max_size = max_size.filter(|&size| size > 0);
                let request = Request::Subscribe { target: source.into(), subscription, wait };
                context.show(request, render::nothing::<FeedInfo>)
            }
            Self::Unsubscribe { feed } => context.call(Request::Unsubscribe(feed)),
            Self::Rename { feed, name } => context.call(Request::Rename { feed, name }),
            Self::Remove { feed, force } => context.call(Request::Remove { feed, force }),
        }
    }
}
