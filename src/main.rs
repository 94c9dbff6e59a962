//! The `feedmesh` command. It uses only the library's public API.

mod cli;
mod control;

fn main() -> std::process::ExitCode {
    cli::main()
}
