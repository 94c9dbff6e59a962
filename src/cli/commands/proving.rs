//! `prove` and `check-proof`.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use clap::Subcommand;
use feedmesh::{Interval, Link, Proven, Result};
use serde_json::json;

use crate::cli::console::Console;
use crate::cli::context::Context;
use crate::cli::files::open_input;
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
        /// The key of the feed, or a link to it. An encrypted feed needs the link with its read key
        #[arg(long)]
        key: Link,
    },
}

/// Lets a pipe be read twice. It keeps only what was asked for, so garbage is refused unspooled.
struct Spool<R> {
    input: R,
    copy: File,
}

impl Command {
    pub fn run(self, context: &mut Context) -> Result<()> {
        match self {
            Self::Prove { source, blocks, output } => {
                context.save(Request::Prove { target: source.into(), blocks }, &output)
            }
            Self::CheckProof { file, key } => check_proof(&file, &key, &mut context.console),
        }
    }
}

fn check_proof(path: &Path, link: &Link, console: &mut Console) -> Result<()> {
    let mut input = open_input(path)?;
    let proven = if input.0.stream_position().is_ok() {
        check(input.0, link, console)?
    } else {
        check(Spool { input, copy: tempfile::tempfile()? }, link, console)?
    };
    console.note(if console.json {
        json!(proven).to_string()
    } else {
        format!("verified {proven}")
    });
    Ok(())
}

fn check(proof: impl Read + Seek, link: &Link, console: &mut Console) -> Result<Proven> {
    match link.read_key {
        Some(read_key) => feedmesh::check_encrypted_proof(proof, link.key, read_key, console),
        None => feedmesh::check_proof(proof, link.key, console),
    }
}

impl<R: Read> Read for Spool<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let replayed = self.copy.read(buffer)?;
        if replayed > 0 {
            return Ok(replayed);
        }
        let read = self.input.read(buffer)?;
        self.copy.write_all(&buffer[..read])?;
        Ok(read)
    }
}

/// Only within what has been read.
impl<R> Seek for Spool<R> {
    fn seek(&mut self, position: SeekFrom) -> io::Result<u64> {
        self.copy.seek(position)
    }
}
