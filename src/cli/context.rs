//! What a command works with: the console, the home, the config, and the node that has the home.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use feedmesh::{Config, Error, ErrorKind, LogFormat, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::config_source::ConfigSource;
use super::console::Console;
use super::files::file_error;
use super::logging;
use crate::control::{Client, Request};

pub struct Context {
    pub console: Console,
    named_home: Option<PathBuf>,
    named_config: Option<PathBuf>,
    /// Made by the first request, since some commands need no home.
    client: Option<Client>,
}

impl Context {
    pub fn new(home: Option<PathBuf>, config: Option<PathBuf>, console: Console) -> Self {
        Self { console, named_home: home, named_config: config, client: None }
    }

    pub fn home(&self) -> Result<PathBuf> {
        let home = self.named_home.clone().or_else(|| Some(dirs::data_dir()?.join("feedmesh")));
        home.ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidInput,
                "cannot find your data folder; use --home or FEEDMESH_HOME",
            )
        })
    }

    /// Where the config is. A `file` overrules `--config`.
    pub fn config_source(&self, file: Option<PathBuf>) -> Result<ConfigSource> {
        Ok(ConfigSource::new(file.or_else(|| self.named_config.clone()), &self.home()?))
    }

    pub fn call<T: DeserializeOwned>(&mut self, request: Request) -> Result<T> {
        let (client, console) = self.client()?;
        client.call(request, console)
    }

    /// Prints the answer to `request` as JSON, or else the text that `text` makes of it.
    pub fn show<T: Serialize + DeserializeOwned>(
        &mut self,
        request: Request,
        text: impl FnOnce(&T) -> String,
    ) -> Result<()> {
        let value = self.call(request)?;
        self.console.report(&value, text)
    }

    /// Sends `request` with all of `input`. `sent` is told the size of each piece.
    pub fn upload<T: DeserializeOwned>(
        &mut self,
        request: Request,
        input: impl Read,
        sent: impl FnMut(usize),
    ) -> Result<T> {
        let (client, console) = self.client()?;
        client.upload(request, input, console, sent)
    }

    /// Writes a request's data to `path`. A regular file appears whole or not at all.
    pub fn save(&mut self, request: Request, path: &Path) -> Result<()> {
        if path == Path::new("-") {
            return self.call(request);
        }
        if path.symlink_metadata().is_ok_and(|metadata| !metadata.is_file()) {
            self.console.file = Some(File::create(path).map_err(file_error("write", path))?);
            return self.call(request);
        }
        let folder =
            path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        let staged = tempfile::Builder::new()
            .permissions(PermissionsExt::from_mode(0o666))
            .tempfile_in(folder);
        let (file, staged) = staged.map_err(file_error("write", path))?.into_parts();
        self.console.file = Some(file);
        self.call::<()>(request)?;
        let synced = self.console.file.take().map_or(Ok(()), |file| file.sync_all());
        synced.and_then(|()| Ok(staged.persist(path)?)).map_err(file_error("write", path))
    }

    /// Reports an error, closes the home if this process has it open, and returns the exit code.
    pub fn conclude(mut self, result: Result<()>) -> u8 {
        let code = self.console.conclude(result);
        let Some(mut client) = self.client.filter(Client::has_home_open) else { return code };
        // A command that reads our output may be using our node, and waiting for that to end.
        self.console.close_stdout();
        let closed = self.console.conclude(client.close());
        if code == 0 { closed } else { code }
    }

    fn client(&mut self) -> Result<(&mut Client, &mut Console)> {
        let client = match self.client.take() {
            Some(client) => client,
            None => self.new_client()?,
        };
        Ok((self.client.insert(client), &mut self.console))
    }

    fn new_client(&self) -> Result<Client> {
        let (home, source) = (self.home()?, self.config_source(None)?);
        // The home's own file is read only if this process opens the home, so a half-edited
        // one does not stop commands that go through the daemon.
        self.named_config.as_ref().map(Config::load).transpose()?;
        _ = logging::start(LogFormat::Text, tracing::Level::WARN);
        Ok(Client::new(home, move || source.load()))
    }
}
