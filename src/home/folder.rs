//! The home folder: its lock, the node's identity, and the folders of the feeds.

use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use tempfile::TempDir;
use zeroize::Zeroizing;

use super::changed::ChangedFeeds;
use super::files::{create_folders, read_file, replace_file};
use super::spare::Spare;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::SeenBlocks;
use crate::keys::{Key, SecretKey};
use crate::storage::sync_folder;
use crate::trees::folder::HomeGuard;

const IDENTITY: &str = "identity";
const FORMAT: &str = "feedmesh home 1\n";

pub(crate) struct Home {
    path: PathBuf,
    /// The system releases the lock when the file is closed, also if the process is killed.
    lock: Mutex<Option<File>>,
    spare: Arc<Spare>,
    changed_feeds: ChangedFeeds,
    seen_blocks: SeenBlocks,
}

impl Home {
    /// Makes the home if it is missing, and locks it.
    pub fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path).map_err(Error::io("use the home", path))?;
        check_owner(&path)?;
        create_folders(&path).map_err(Error::io("create the home", &path))?;
        let lock = open_lock(&path.join("lock")).map_err(Error::io("lock the home", &path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::new(
                ErrorKind::HomeInUse,
                format_args!("another process has the home {} open", path.display()),
            ),
            TryLockError::Error(error) => Error::io("lock the home", &path)(error),
        })?;
        let home = Self {
            spare: Spare::new(&path).into(),
            path,
            lock: Mutex::new(Some(lock)),
            changed_feeds: ChangedFeeds::default(),
            seen_blocks: SeenBlocks::new(),
        };
        home.check_format()?;
        // Whatever is in staging was being made or deleted when its process ended.
        _ = fs::remove_dir_all(home.staging());
        create_folders(&home.feeds()).map_err(Error::io("create", &home.feeds()))?;
        home.spare.refill(0);
        Ok(home)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn spare(&self) -> Arc<Spare> {
        self.spare.clone()
    }

    pub fn changed_feeds(&self) -> &ChangedFeeds {
        &self.changed_feeds
    }

    pub fn seen_blocks(&self) -> &SeenBlocks {
        &self.seen_blocks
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
        fs::rename(staged.path(), &path).map_err(Error::io("create", &path))?;
        let synced = sync_folder(&self.feeds()).map_err(Error::io("create", &path));
        synced.inspect_err(|_| _ = fs::rename(&path, staged.path()))
    }

    /// Takes a feed out of the home, whole and durably. Returns where its files are now.
    pub fn discard(&self, key: Key) -> Result<PathBuf> {
        let (path, staging) = (self.feed_path(key), self.staging());
        // A rename needs no free space, so on a full disk the feed becomes the staging folder.
        _ = fs::create_dir(&staging);
        let discarded = if staging.is_dir() { staging.join(key.to_string()) } else { staging };
        fs::rename(&path, &discarded).map_err(Error::io("delete", &path))?;
        if let Err(error) = sync_folder(&self.feeds()) {
            _ = fs::rename(&discarded, &path);
            return Err(Error::io("delete", &path)(error));
        }
        Ok(discarded)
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

    /// What keeps commits and checkouts out of it. Blocking.
    pub fn guard(&self) -> HomeGuard {
        HomeGuard::new(&self.path, &self.feeds())
    }

    pub(super) fn feeds(&self) -> PathBuf {
        self.path.join("feeds")
    }

    fn staging(&self) -> PathBuf {
        self.path.join("feeds/.staging")
    }
}

/// A disk that has turned read-only is when the feeds most need to be read.
fn open_lock(path: &Path) -> io::Result<File> {
    match File::create(path) {
        Err(error) if error.kind() == io::ErrorKind::ReadOnlyFilesystem => {
            File::open(path).map_err(|_| error)
        }
        opened => opened,
    }
}

/// The files that root would make in another user's home could not be read by that user.
fn check_owner(home: &Path) -> Result<()> {
    let owner = fs::metadata(home.join(IDENTITY)).map_or(0, |identity| identity.uid());
    if owner == 0 || !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let message = format!(
        "the home {} belongs to the user {owner}, who could not read what root writes there; \
         open it as that user",
        home.display()
    );
    Err(Error::new(ErrorKind::Refused, message))
}
