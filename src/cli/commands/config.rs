//! `feedmesh config`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use feedmesh::Result;
use serde_json::json;

use crate::cli::context::Context;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Check the config without applying it
    Check {
        /// The file, if it is not the one that --config names or the home holds
        file: Option<PathBuf>,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Check { file } => check(file, context),
        }
    }
}

fn check(file: Option<PathBuf>, context: &mut Context) -> Result<()> {
    let source = context.config_source(file)?;
    source.load()?;
    let path = source.path().map(Path::to_string_lossy);
    context.console.report(&json!({ "path": path }), |_| match &path {
        Some(path) => format!("{path} is valid"),
        None => "there is no config file, so the defaults apply".into(),
    })
}
