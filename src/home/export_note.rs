//! `gone.json` in an export: which blocks the copy had given up. The Hypercore files cannot tell
//! those from blocks that are yet to be fetched.

use std::io;
use std::ops::Range;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::files::{Versioned, read_file, replace_file};
use crate::error::{Error, Result};
use crate::runs::Runs;

const FILE: &str = "gone.json";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Note {
    gone: Vec<Range<u64>>,
}

/// Writes nothing if no block is gone.
pub(crate) fn write_gone(folder: &Path, gone: &Runs) -> Result<()> {
    if gone.is_empty() {
        return Ok(());
    }
    let (path, record) = (folder.join(FILE), Note { gone: gone.iter().collect() });
    let json = serde_json::to_vec(&Versioned { version: VERSION, record });
    replace_file(&path, &json.map_err(io::Error::other).map_err(Error::io("write", &path))?)
}

pub(crate) fn read_gone(folder: &Path, prefix: &str) -> Result<Runs> {
    let path = folder.join(format!("{prefix}{FILE}"));
    let Some(json) = read_file(&path)? else { return Ok(Runs::default()) };
    let parse = || match serde_json::from_slice::<Versioned<Note>>(&json)? {
        Versioned { version: VERSION, record } => Ok(record.gone.into_iter().collect()),
        _ => Err(io::Error::other("it was written by a newer feedmesh")),
    };
    parse().map_err(Error::io("read", &path))
}
