//! The home folder: its lock, the node's identity, and the folders of the feeds.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use tempfile::TempDir;
use zeroize::Zeroizing;

use super::files::{create_folders, read_file, replace_file};
use crate::error::{Error, ErrorKind, Result};
use crate::keys::{Key, SecretKey};
use crate::storage::sync_folder;

const IDENTITY: &str = "identity";
const FORMAT: &str = "feedmesh home 1\n";

pub(crate) struct Home {
    path: PathBuf,
    /// The system releases the lock when the file is closed, also if the process is killed.
    lock: Mutex<Option<File>>,
}

impl Home {
    /// Makes the home if it is missing, and locks it.
    pub fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(Error::io("use the home", path))?;
        create_folders(&path).map_err(Error::io("create the home", &path))?;
        let lock = File::create(path.join("lock")).map_err(Error::io("lock the home", &path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::new(
                ErrorKind::HomeInUse,
                format_args!("another process has the home {} open", path.display()),
            ),
            TryLockError::Error(error) => Error::io("lock the home", &path)(error),
        })?;
        let home = Self { path, lock: Mutex::new(Some(lock)) };
        home.check_format()?;
        // Whatever is in staging was being made or deleted when its process ended.
        _ = fs::remove_dir_all(home.staging());
        create_folders(&home.feeds()).map_err(Error::io("create", &home.feeds()))?;
        Ok(home)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn unlock(&self) {
        self.lock.lock().take();
    }

    /// Reads the node's identity, or makes one on first use.
    pub fn identity(&self) -> Result<SecretKey> {
        let path = self.path.join(IDENTITY);
        let Some(bytes) = read_file(&path)?.map(Zeroizing::new) else {
            let secret = SecretKey::generate();
            replace_file(&path, &*secret.to_bytes())?;
            return Ok(secret);
        };
        SecretKey::from_bytes(&bytes).ok_or_else(|| {
            let problem =
                "is not an ed25519 key pair; restore it, or delete it to get a new identity";
            Error::new(ErrorKind::Damaged, format_args!("{} {problem}", path.display()))
        })
    }

    pub fn feed_path(&self, key: Key) -> PathBuf {
        self.feeds().join(key.to_string())
    }

    /// The feeds that have a folder. Other entries are not ours, and are left alone.
    pub fn feed_keys(&self) -> Result<Vec<Key>> {
        let entries = fs::read_dir(self.feeds()).and_then(Iterator::collect::<io::Result<Vec<_>>>);
        let names = entries
            .map_err(Error::io("list", &self.feeds()))?
            .into_iter()
            .map(|entry| entry.file_name());
        Ok(names
            .filter_map(|name| {
                name.to_str()?.parse().ok().filter(|key: &Key| name == *key.to_string())
            })
            .collect())
    }

    /// A folder to build a feed in. It is deleted unless it is installed.
    pub fn stage(&self) -> Result<TempDir> {
        let staging = self.staging();
        create_folders(&staging)
            .and_then(|()| TempDir::new_in(&staging))
            .map_err(Error::io("create a folder in", &staging))
    }

    /// Makes a finished feed appear, whole and durably.
    pub fn install(&self, staged: TempDir, key: Key) -> Result<()> {
        let path = self.feed_path(key);
        fs::rename(staged.path(), &path)
            .and_then(|()| sync_folder(&self.feeds()))
            .map_err(Error::io("create", &path))
    }

    /// Makes a feed vanish, whole and durably.
    pub fn delete(&self, key: Key) -> Result<()> {
        let path = self.feed_path(key);
        // A rename needs no free space, so this works on a full disk.
        let doomed = self.staging();
        _ = fs::create_dir(&doomed);
        let doomed = if doomed.is_dir() { doomed.join(key.to_string()) } else { doomed };
        fs::rename(&path, &doomed)
            .and_then(|()| sync_folder(&self.feeds()))
            .and_then(|()| fs::remove_dir_all(&doomed))
            .map_err(Error::io("delete", &path))
    }

    fn check_format(&self) -> Result<()> {
        let path = self.path.join("format");
        match read_file(&path)? {
            None => replace_file(&path, FORMAT.as_bytes()),
            Some(found) if found == FORMAT.as_bytes() => Ok(()),
            Some(_) => Err(Error::new(
                ErrorKind::Damaged,
                format_args!(
                    "{} names a format that this version of feedmesh does not know",
                    path.display()
                ),
            )),
        }
    }

    fn feeds(&self) -> PathBuf {
        self.path.join("feeds")
    }

    fn staging(&self) -> PathBuf {
        self.path.join("feeds/.staging")
    }
}
