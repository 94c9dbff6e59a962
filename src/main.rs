//! The `feedmesh` command. It uses only the library's public API.
//!
//! It has three doors: `cli` for the command line, `control` for the socket through which
//! commands reach a node, and `http` for monitoring. `cli` imports the other two.

mod cli;
mod control;
mod http;

fn main() -> std::process::ExitCode {
    cli::main()
}
