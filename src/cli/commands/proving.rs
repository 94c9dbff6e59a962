//! `prove` and `check-proof`.

use std::fs::File;
use std::io::{self, Seek};
use std::path::{Path, PathBuf};

use clap::Subcommand;
use feedmesh::{Interval, Key, Link, Result};
use serde_json::json;

use crate::cli::console::Console;
use crate::cli::context::Context;
use crate::cli::files::file_error;
use crate::cli::source::Source;
use crate::control::Request;

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Write blocks with their proof and signed head
    Prove {
        #[command(flatten)]
        source: Source,
        /// The blocks to prove
        #[arg(long, value_name = "RANGE")]
        blocks: Interval,
        /// The proof file, or - for stdout
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
    },
    /// Check a proof file offline, and write what it proves
    CheckProof {
        /// The proof file, or - for stdin
        file: PathBuf,
        /// The key of the feed, or a link to it
        #[arg(long)]
        key: Link,
    },
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Prove { source, blocks, output } => {
                context.save(Request::Prove { target: source.into(), blocks }, &output)
            }
            Self::CheckProof { file, key } => check_proof(&file, key.key, &mut context.console),
        }
    }
}

fn check_proof(path: &Path, key: Key, console: &mut Console) -> Result<()> {
    let mut file = File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path })
        .map_err(file_error("open", path))?;
    if file.stream_position().is_err() {
        // A proof is read twice, which a pipe does not allow.
        let mut copy = tempfile::tempfile()?;
        io::copy(&mut file, &mut copy)
            .and_then(|_| copy.rewind())
            .map_err(file_error("read", path))?;
        file = copy;
    }
    let proven = feedmesh::check_proof(file, key, &mut *console)?;
    console.note(if console.json {
        json!(proven).to_string()
    } else {
        format!("verified {proven}")
    });
    Ok(())
}
