//! Reads the config file.

use std::fmt;
use std::path::Path;

use super::settings::Config;
use crate::error::{Error, ErrorKind, Result};
use crate::text;

impl Config {
    /// Reads a TOML file in UTF-8 or UTF-16. An error names the line.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let invalid = |problem: fmt::Arguments<'_>| {
            Error::new(ErrorKind::Config, format_args!("config {}{problem}", path.display()))
        };
        let bytes = std::fs::read(path).map_err(|error| invalid(format_args!(": {error}")))?;
        let text = text::decode(&bytes)
            .map_err(|line| invalid(format_args!(", line {line}: not UTF-8 or UTF-16 text")))?;
        toml::from_str(&text).map_err(|error| {
            let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
            invalid(format_args!(", line {line}: {}", error.message().trim_end()))
        })
    }
}
