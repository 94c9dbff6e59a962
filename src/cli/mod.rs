//! The command line: arguments in, results on stdout, logs and progress on stderr.

mod append;
mod args;
mod commands;
mod console;
mod daemon;
mod logging;
mod metrics;
mod render;
mod trees;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use feedmesh::{Config, Error, ErrorKind, LogFormat, Result};

use self::args::{Args, Command, ConfigCommand};
use self::console::{Console, file_error};
use crate::control::{Client, Observer};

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
    match &args.command {
        Command::CheckProof { file, key } => return commands::check_proof(file, key.key, console),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(*shell, &mut Args::command(), "feedmesh", &mut script);
            return console.data(&script);
        }
        Command::Man { dir: Some(dir) } => {
            return clap_mangen::generate_to(Args::command(), dir)
                .map_err(file_error("write into", dir));
        }
        Command::Man { dir: None } => {
            return Ok(clap_mangen::Man::new(Args::command()).render(console)?);
        }
        _ => {}
    }
    let home = args.home.or_else(|| Some(dirs::data_dir()?.join("feedmesh")));
    let home = home.ok_or_else(|| {
        Error::new(
            ErrorKind::InvalidInput,
            "cannot find your data folder; use --home or FEEDMESH_HOME",
        )
    })?;
    let source = ConfigSource { named: args.config, in_home: home.join("feedmesh.toml") };
    match args.command {
        Command::Config(ConfigCommand::Check { file }) => {
            let source = ConfigSource { named: file.or(source.named), ..source };
            source.load()?;
            let path = source.path().map(Path::to_string_lossy);
            let text = path
                .as_ref()
                .map_or("there is no config file, so the defaults apply".into(), |path| {
                    format!("{path} is valid")
                });
            console.report(&serde_json::json!({ "path": path }), |_| text)
        }
        Command::Daemon { listen, log_format } => daemon::run(&home, move || {
            let mut config = source.load()?;
            config.listen = listen.clone().unwrap_or(config.listen);
            config.log.format = log_format.map_or(config.log.format, LogFormat::from);
            Ok(config)
        }),
        command => {
            // The home's own file is read only if this process opens the home, so a half-edited
            // one does not stop commands that go through the daemon.
            source.named.as_ref().map(Config::load).transpose()?;
            _ = logging::start(LogFormat::Text, tracing::Level::WARN);
            commands::run(command, client.insert(Client::new(home, move || source.load())), console)
        }
    }
}

struct ConfigSource {
    named: Option<PathBuf>,
    in_home: PathBuf,
}

impl ConfigSource {
    fn path(&self) -> Option<&Path> {
        self.named.as_deref().or(Some(&*self.in_home).filter(|path| path.exists()))
    }

    fn load(&self) -> Result<Config> {
        self.path().map_or(Ok(Config::default()), Config::load)
    }
}
