//! Finds the config file, and reads it.

use std::fs::File;
use std::path::{Path, PathBuf};

use feedmesh::{Config, Error, ErrorKind, Quoted, Result};

use super::config_record;
use super::stdio;
use crate::control::Observer;

const SERVICE_HOME: &str = "/var/lib/feedmesh";
const SERVICE_CONFIG: &str = "/etc/feedmesh/feedmesh.toml";

#[derive(Clone)]
pub struct ConfigSource {
    /// From `--config` or `FEEDMESH_CONFIG`.
    named: Option<PathBuf>,
    home: PathBuf,
}

/// Without a `path`, the defaults.
pub fn load(path: Option<&Path>) -> Result<Config> {
    let Some(path) = path else { return Ok(Config::default()) };
    Config::from_reader(stdio::open(path).map_err(|error| unreadable(path, error))?, path)
}

impl ConfigSource {
    pub fn new(named: Option<PathBuf>, home: &Path) -> Self {
        Self { named, home: home.into() }
    }

    pub fn load_named(&self) -> Result<Option<Config>> {
        self.named.as_deref().map(|path| load(Some(path))).transpose()
    }

    /// The file for a command, which stands in for the daemon and so prefers the daemon's.
    pub fn for_command(&self, observer: &mut dyn Observer) -> Result<Option<PathBuf>> {
        if self.named.is_none()
            && let Some(recorded) = config_record::read(&self.home)?
        {
            if !is_missing(&recorded) {
                // Going on without it could skip its allowlist.
                File::open(&recorded).map_err(|error| {
                    let advice = "the last daemon was started with it, so make it readable, \
                                  or name another with --config";
                    unreadable(&recorded, format_args!("{error}; {advice}"))
                })?;
                return Ok(Some(recorded));
            }
            let recorded = Quoted(recorded.as_os_str().as_encoded_bytes());
            observer
                .warning(&format!("the daemon's config {recorded} is gone; going on without it"));
        }
        Ok(self.for_daemon())
    }

    pub fn for_daemon(&self) -> Option<PathBuf> {
        let in_home = || Some(self.home.join("feedmesh.toml")).filter(|path| path.exists());
        let of_service = || {
            let path = Path::new(SERVICE_CONFIG);
            (self.is_service_home() && !is_missing(path)).then(|| path.into())
        };
        self.named.clone().or_else(in_home).or_else(of_service)
    }

    /// Loads the daemon's file once more. Refuses a pipe that is used up, which would read as empty.
    pub fn load_again(&self) -> Result<Config> {
        match self.for_daemon() {
            Some(path) if stdio::names_descriptor(&path) && !path.is_file() => {
                Err(unreadable(&path, "it can be read only once; restart the daemon"))
            }
            path => load(path.as_deref()),
        }
    }

    /// The absolute path of the named file, if other processes could read the same there.
    pub fn path_to_record(&self) -> Option<PathBuf> {
        let named = self.named.as_deref().filter(|path| !stdio::names_descriptor(path));
        std::path::absolute(named.filter(|path| path.is_file())?).ok()
    }

    fn is_service_home(&self) -> bool {
        let resolved = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.into());
        resolved(&self.home) == resolved(Path::new(SERVICE_HOME))
    }
}

/// False for a file that may only be hidden from this user, so that reading it reports that.
fn is_missing(path: &Path) -> bool {
    path.try_exists().is_ok_and(|exists| !exists)
}

fn unreadable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Config, format_args!("config {}: {cause}", path.display()))
}
