//! `feedmesh config`.

use std::path::{Path, PathBuf};

use clap::Subcommand;
use feedmesh::Result;
use serde_json::json;

use crate::cli::context::Context;
use crate::cli::{config_source, no_home};
use crate::control::{Observer, ask_to_reload, is_home};

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Check the config without applying it
    Check {
        /// The file, if it is not the one that commands on the home would read
        file: Option<PathBuf>,
    },
    /// Make the running daemon read its config again, and report the result
    Reload,
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Check { file } => check(file, context),
            Self::Reload => reload(context),
        }
    }
}

fn check(file: Option<PathBuf>, context: &mut Context) -> Result<()> {
    let path = context.config_source(file)?.for_command(&mut context.console)?;
    config_source::load(path.as_deref())?;
    let home = context.home()?;
    if path.is_none() && !is_home(&home) {
        context.console.warning(&no_home::error(&home, None).to_string());
    }
    let path = path.as_deref().map(Path::to_string_lossy);
    context.console.report(&json!({ "path": path }), |_| match &path {
        Some(path) => format!("{path} is valid"),
        None => "there is no config file, so the defaults apply".into(),
    })
}

fn reload(context: &mut Context) -> Result<()> {
    let reloaded = ask_to_reload(&context.home()?, &mut context.console)?;
    context.console.report(&reloaded, |reloaded| match &reloaded.needs_restart[..] {
        [] => "config reloaded".into(),
        keys => format!("config reloaded; these keys need a restart: {}", keys.join(", ")),
    })
}
