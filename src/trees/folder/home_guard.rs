//! Keeps commits and checkouts out of the home, which holds secret keys.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::error::FolderError;
use super::local::FileId;

#[derive(Clone, Copy)]
pub(crate) struct HomeGuard {
    home: Option<FileId>,
    feeds: Option<FileId>,
}

impl HomeGuard {
    pub fn new(home: &Path, feeds: &Path) -> Self {
        Self { home: FileId::at(home), feeds: FileId::at(feeds) }
    }

    /// Fails if a canonical path is the home, or lies among its feeds. A directory that a user has
    /// made in the home is allowed, since a service may be able to write nowhere else.
    pub fn check(&self, directory: &Path) -> Result<(), FolderError> {
        let is_at = |id: Option<FileId>, path| id.is_some() && FileId::at(path) == id;
        if is_at(self.home, directory) || directory.ancestors().any(|path| is_at(self.feeds, path))
        {
            return Err(FolderError::InHome(directory.as_os_str().as_bytes().into()));
        }
        Ok(())
    }

    /// Whether a walk must not enter this directory.
    pub(super) fn bars(&self, directory: FileId) -> bool {
        [self.home, self.feeds].contains(&Some(directory))
    }
}
