//! The global flags. The doc comments are the `--help` text.

use std::path::PathBuf;

use clap::Parser;

use super::commands::Command;

const AFTER_HELP: &str = "\
FEED is a local name, a key or its start, or feedmesh://KEY?peer=HOST:PORT
RANGE is A..B (without B), A.. or ..B. Sizes take units: 64KiB, 5GB.

Exit codes: 0 done, 1 failed, 2 wrong usage, 3 failed verification or a fork, \
4 no such key or path.";

/// Replicates signed, append-only feeds between hosts
#[derive(Debug, Parser)]
#[command(name = "feedmesh", version, after_help = AFTER_HELP)]
pub struct Args {
    /// The folder with the feeds and the node's identity [default: feedmesh in your data folder]
    #[arg(
        long,
        global = true,
        env = "FEEDMESH_HOME",
        value_name = "DIR",
        help_heading = "Global options"
    )]
    pub home: Option<PathBuf>,
    /// The config file [default: that of the home's daemon, or feedmesh.toml in the home]
    #[arg(
        long,
        global = true,
        env = "FEEDMESH_CONFIG",
        value_name = "FILE",
        help_heading = "Global options"
    )]
    pub config: Option<PathBuf>,
    /// Report in JSON
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}
