//! The daemon's config file, with the flags that overrule it.

use feedmesh::{Address, Config, LogFormat, Result};

use crate::cli::config_source::{self, ConfigSource};

#[derive(Clone)]
pub struct Settings {
    pub source: ConfigSource,
    pub listen: Option<Address>,
    pub log_format: Option<LogFormat>,
}

impl Settings {
    pub fn load(&self) -> Result<Config> {
        Ok(self.overrule(config_source::load(self.source.for_daemon().as_deref())?))
    }

    pub fn load_again(&self) -> Result<Config> {
        Ok(self.overrule(self.source.load_again()?))
    }

    fn overrule(&self, mut config: Config) -> Config {
        config.listen = self.listen.clone().unwrap_or(config.listen);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        config
    }
}
