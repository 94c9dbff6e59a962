//! Changes to a map that are committed together, and their form as JSON Lines.

use bytes::Bytes;
use serde::Deserialize;

use crate::merkle::MAX_BLOCK_SIZE;
use crate::text::{self, Escaped};
use crate::trees::radix::{Edit, MAX_KEY_SIZE};

/// Puts and deletes that become one version of a map. Of several for one key, the last counts.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch(pub(super) Vec<Edit>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Line {
    key: String,
    /// Must be there, so that a typo in its name deletes nothing.
    #[serde(deserialize_with = "Option::deserialize")]
    value: Option<String>,
}

impl Batch {
    /// Sets the value of `key`.
    pub fn put(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> &mut Self {
        self.0.push((
            Bytes::copy_from_slice(key.as_ref()),
            Some(Bytes::copy_from_slice(value.as_ref())),
        ));
        self
    }

    /// Deletes `key`, if the map has it.
    pub fn delete(&mut self, key: impl AsRef<[u8]>) -> &mut Self {
        self.0.push((Bytes::copy_from_slice(key.as_ref()), None));
        self
    }

    /// The error names the first line that is wrong.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self, String> {
        let text =
            text::decode(bytes).map_err(|line| format!("line {line}: not UTF-8 or UTF-16 text"))?;
        let mut batch = Self::default();
        // JSON has no raw carriage return, so a lone one can only be an old line end.
        let lines =
            text.split('\n').flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'));
        // Files that were joined may each have brought a byte-order mark.
        for (number, line) in (1..)
            .zip(lines.map(|line| line.trim_start_matches('\u{feff}').trim()))
            .filter(|(_, line)| !line.is_empty())
        {
            let edit = parse_line(line).and_then(|edit| check(&edit).map(|()| edit));
            batch.0.push(edit.map_err(|reason| format!("line {number}: {}", Escaped(reason)))?);
        }
        Ok(batch)
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        self.0.iter().try_for_each(check)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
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

fn check((key, value): &Edit) -> Result<(), String> {
    match (key.len(), value.as_ref().map_or(0, Bytes::len)) {
        (size, _) if size > MAX_KEY_SIZE => {
            Err(format!("a key of {size} bytes is over the limit of 4 KiB"))
        }
        (_, size) if size > MAX_BLOCK_SIZE => {
            Err(format!("a value of {size} bytes is over the limit of 16 MiB"))
        }
        _ => Ok(()),
    }
}
