//! Finds the config file.

use std::path::{Path, PathBuf};

use feedmesh::{Config, Result};

pub struct ConfigSource {
    named: Option<PathBuf>,
    in_home: PathBuf,
}

impl ConfigSource {
    pub fn new(named: Option<PathBuf>, home: &Path) -> Self {
        Self { named, in_home: home.join("feedmesh.toml") }
    }

    pub fn path(&self) -> Option<&Path> {
        self.named.as_deref().or(Some(&*self.in_home).filter(|path| path.exists()))
    }

    pub fn load(&self) -> Result<Config> {
        self.path().map_or(Ok(Config::default()), Config::load)
    }
}
