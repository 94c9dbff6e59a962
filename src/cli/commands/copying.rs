//! `import` and `export`.

use std::path::PathBuf;

use clap::Subcommand;
use feedmesh::{FeedInfo, FeedRef, Imported, Result};

use crate::cli::console::Console;
use crate::cli::context::Context;
use crate::cli::files::absolute;
use crate::control::{Observer, Request};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Verify and copy a feed of Hypercore 7 to 9 or Dat
    Import {
        /// The folder with the feed's files. It is only read
        dir: PathBuf,
        /// A local name for the feed
        #[arg(long)]
        name: String,
        /// What stands before the file names, such as "metadata."
        #[arg(long, default_value = "", hide_default_value = true)]
        prefix: String,
    },
    /// Write a consistent copy of a feed's files
    Export {
        feed: FeedRef,
        /// A folder that is missing or empty
        dir: PathBuf,
        /// Include the secret key and the read key, as far as they are here. Append to only one of the two copies afterwards
        #[arg(long)]
        with_secret: bool,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Import { dir, name, prefix } => {
                context.make_home_if_missing();
                let imported = context.call(Request::Import {
                    folder: absolute(&dir)?,
                    prefix,
                    name,
                    view: None,
                })?;
                report_import(&imported, &mut context.console)
            }
            Self::Export { feed, dir, with_secret } => context.call(Request::Export {
                feed,
                folder: absolute(&dir)?,
                with_secret,
                view: None,
            }),
        }
    }
}

fn report_import(imported: &Imported, console: &mut Console) -> Result<()> {
    let FeedInfo { key, length, held_blocks, .. } = imported.feed;
    let unproven = imported.unproven_blocks;
    if unproven > 0 {
        console.warning(&format!(
            "the bitfield claims {unproven} blocks that are missing or damaged; \
             {held_blocks} of {length} were imported"
        ));
    }
    console.report(imported, |_| key.to_string())
}
