//! Reads a batch from JSON Lines, a piece at a time and within limits.

use serde::Deserialize;

use super::batch::{Batch, check};
use crate::error::{Error, ErrorKind, Result};
use crate::text::{NotText, TextDecoder};
use crate::trees::radix::Edit;

/// A commit holds its whole batch in memory, at about 220 bytes a change beside its text.
const MAX_CHANGES: usize = 4_000_000;
const MAX_INPUT: u64 = 512 << 20;
/// Room for the largest value with every byte escaped.
const MAX_LINE: usize = 100 << 20;

#[derive(Default)]
pub(crate) struct Loader {
    decoder: TextDecoder,
    /// The start of a line whose end has not come yet.
    unfinished: String,
    lines: u64,
    bytes: u64,
    batch: Batch,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    key: String,
    /// Must be there, so that a typo in its name deletes nothing.
    #[serde(deserialize_with = "Option::deserialize")]
    value: Option<String>,
}

impl Loader {
    /// An empty piece ends the input. The error names the first line that is wrong.
    pub fn push(&mut self, piece: &[u8]) -> Result<()> {
        self.bytes += piece.len() as u64;
        if self.bytes > MAX_INPUT {
            return Err(self.too_large("the input is over the limit of 512 MiB for one load"));
        }
        let mut text = std::mem::take(&mut self.unfinished);
        let searched = text.len();
        let decoded = self.decoder.push(piece, &mut text);
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &text.as_bytes()[searched..]) {
            self.add_line(&text[start..searched + end])?;
            start = searched + end + 1;
        }
        decoded
            .map_err(|NotText| self.error(ErrorKind::InvalidData, "not UTF-8 or UTF-16 text"))?;
        text.drain(..start);
        if piece.is_empty() {
            return self.add_line(&text);
        }
        if text.len() > MAX_LINE {
            return Err(
                self.error(ErrorKind::TooLarge, "it is over the limit of 100 MiB for a line")
            );
        }
        self.unfinished = text;
        Ok(())
    }

    pub fn into_batch(self) -> Batch {
        self.batch
    }

    fn add_line(&mut self, line: &str) -> Result<()> {
        let line = line.trim();
        if !line.is_empty() {
            if self.batch.0.len() == MAX_CHANGES {
                return Err(
                    self.too_large("that is over the limit of 4 million changes for one load")
                );
            }
            let edit = parse_line(line).and_then(|edit| check(&edit).map(|()| edit));
            let edit = edit.map_err(|reason| self.error(ErrorKind::InvalidData, &reason))?;
            self.batch.0.push(edit);
        }
        self.lines += 1;
        Ok(())
    }

    fn too_large(&self, limit: &str) -> Error {
        self.error(ErrorKind::TooLarge, &format!("{limit}; load it in parts"))
    }

    fn error(&self, kind: ErrorKind, reason: &str) -> Error {
        Error::new(kind, format_args!("line {}: {reason}", self.lines + 1))
    }
}

fn parse_line(line: &str) -> Result<Edit, String> {
    if !line.starts_with('{') {
        return Err(r#"expected an object such as {"key": "…", "value": "…"}"#.into());
    }
    match serde_json::from_str::<Line>(line) {
        Ok(Line { key, value }) => Ok((key.into(), value.map(Into::into))),
        Err(error) => Err(error
            .to_string()
            .replace(" at line 1 column", " at column")
            .chars()
            .take(200)
            .collect()),
    }
}
