//! The command line: arguments in, results on stdout, logs and progress on stderr.

mod append;
mod args;
mod commands;
mod console;
mod daemon;
mod logging;
mod render;
mod trees;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use feedmesh::{Config, Error, ErrorKind, LogFormat, Result};

use self::args::{Args, Command};
use self::console::Console;
use crate::control::Client;

pub fn main() -> ExitCode {
    let args = Args::parse();
    let mut console = Console::new(args.json);
    let mut client = None;
    let result = run(args, &mut console, &mut client);
    let mut code = console.conclude(result);
    if let Some(mut client) = client.filter(Client::has_home_open) {
        // A command that reads our output may be using our node, and waiting for that to end.
        console.close_stdout();
        let closed = console.conclude(client.close());
        code = if code == 0 { closed } else { code };
    }
    code.into()
}

fn run(args: Args, console: &mut Console, client: &mut Option<Client>) -> Result<()> {
    if let Command::CheckProof { file, key } = &args.command {
        return commands::check_proof(file, key.key, console);
    }
    let home = args.home.or_else(|| Some(dirs::data_dir()?.join("feedmesh")));
    let home = home.ok_or_else(|| {
        Error::new(
            ErrorKind::InvalidInput,
            "cannot find your data folder; use --home or FEEDMESH_HOME",
        )
    })?;
    let config = config_loader(args.config, home.join("feedmesh.toml"))?;
    match args.command {
        Command::Daemon { listen, log_format } => {
            let mut config = config()?;
            config.listen = listen.unwrap_or(config.listen);
            config.log.format = log_format.map_or(config.log.format, LogFormat::from);
            daemon::run(&home, config)
        }
        command => {
            logging::start(LogFormat::Text, tracing::Level::WARN);
            commands::run(command, client.insert(Client::new(home, config)), console)
        }
    }
}

/// A file that was named is read at once. The home's own is read only by a process that opens
/// the home, so a half-edited one does not stop commands that go through the daemon.
fn config_loader(named: Option<PathBuf>, in_home: PathBuf) -> Result<impl Fn() -> Result<Config>> {
    let named = named.map(Config::load).transpose()?;
    Ok(move || match &named {
        Some(config) => Ok(config.clone()),
        None if in_home.exists() => Config::load(&in_home),
        None => Ok(Config::default()),
    })
}
