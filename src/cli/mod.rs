//! The command line: arguments in, results on stdout, logs and progress on stderr.

mod args;
mod commands;
mod config_source;
mod console;
mod context;
mod files;
mod logging;
mod render;
mod source;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use self::args::Args;
use self::console::Console;
use self::context::Context;

pub fn main() -> ExitCode {
    let Args { home, config, json, command } = Args::parse();
    let mut context = Context::new(home, config, Console::new(json));
    let result = command.run(&mut context, Args::command);
    context.conclude(result).into()
}
