//! `completions` and `man`.

use std::path::PathBuf;

use clap::Subcommand;
use feedmesh::Result;

use crate::cli::console::Console;
use crate::cli::files::file_error;
use crate::control::Observer;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Print the man page, or write one for each command into a folder
    Man { dir: Option<PathBuf> },
}

impl Command {
    pub fn run(self, mut grammar: clap::Command, console: &mut Console) -> Result<()> {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut grammar, "feedmesh", &mut script);
                console.data(&script)
            }
            Self::Man { dir: Some(dir) } => std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(grammar, &dir))
                .map_err(file_error("write into", &dir)),
            Self::Man { dir: None } => Ok(clap_mangen::Man::new(grammar).render(console)?),
        }
    }
}
