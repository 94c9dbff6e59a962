//! `ship` and `retain`.

use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;
use feedmesh::{Error, ErrorKind, FeedInfo, FeedRef, Result, Shipped, parse_size};

use crate::cli::context::Context;
use crate::cli::files::absolute;
use crate::cli::times::age;
use crate::cli::{render, stdio};
use crate::control::{Request, RetentionChange};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Follow a log file through its rotations, and append each line once
    Ship {
        feed: FeedRef,
        file: PathBuf,
        /// Return once the lines that the file has now are durable
        #[arg(long)]
        once: bool,
    },
    /// Set how much of a feed this copy keeps. What no flag names stays as it is
    Retain {
        feed: FeedRef,
        /// Expire blocks, or prune versions, this long after they were made, such as 7d
        #[arg(long, value_name = "DURATION", value_parser = age)]
        age: Option<Duration>,
        /// Expire or prune when the feed's files take more disk space than this
        #[arg(long, value_name = "SIZE", value_parser = parse_size)]
        size: Option<u64>,
        /// Keep only the last N versions of a map or a folder
        #[arg(long, value_name = "N")]
        versions: Option<u64>,
        /// Expire no block before this many subscribers have stored it
        #[arg(long, value_name = "N")]
        replicas: Option<usize>,
        /// Keep everything from now on
        #[arg(long, conflicts_with_all = ["age", "size", "versions", "replicas"])]
        all: bool,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Ship { file, .. } if stdio::names_descriptor(&file) => {
                let message = "ship needs the path of a file; use `append --lines` for a pipe";
                Err(Error::new(ErrorKind::InvalidInput, message))
            }
            Self::Ship { feed, file, once } => {
                if !once {
                    context.keep_going();
                }
                let request = Request::Ship { feed, file: absolute(&file)?, once, view: None };
                context.show(request, render::nothing::<Shipped>)
            }
            Self::Retain { feed, age, size, versions, replicas, all } => {
                let change = RetentionChange { resets: all, age, size, versions, replicas };
                let rule = |feed: &FeedInfo| format!("keeps {}", feed.retain);
                context.show(Request::Retain { feed, change }, rule)
            }
        }
    }
}
