//! The part of a version that is checked out.

use bytes::Bytes;

use super::modes;
use crate::trees::directory::{self, EntryKind};
use crate::trees::folder::scope;
use crate::trees::versions::{BlockSource, Pages, Version};
use crate::trees::witness::{Pointer, TreeError};

#[derive(Clone)]
pub(crate) struct Source {
    pub(super) tree: Pointer,
    /// The one entry of the tree that is wanted, if the path names a file or a symlink.
    pub(super) only: Option<Bytes>,
    /// The permissions that the directories above it have left to all.
    open: u16,
    mode: Option<u16>,
}

impl Source {
    pub fn find(
        blocks: &mut dyn BlockSource,
        version: &Version,
        path: &[u8],
    ) -> Result<Option<Self>, TreeError> {
        let pages = &mut Pages::new(blocks);
        let mut source =
            Self { tree: version.root, only: None, open: 0o777, mode: version.root_mode };
        for name in scope::names(path) {
            let child = directory::find(pages, source.tree, name)?;
            match child.filter(|_| source.only.is_none()) {
                None => return Ok(None),
                Some(child) if child.kind == EntryKind::Directory => {
                    source.open &=
                        !modes::classes_with(!source.mode.unwrap_or(0o777), modes::SEARCH);
                    (source.tree, source.mode) = (child.pointer, child.mode);
                }
                Some(_) => source.only = Some(Bytes::copy_from_slice(name)),
            }
        }
        Ok(Some(source))
    }

    pub fn is_one_file(&self) -> bool {
        self.only.is_some()
    }

    /// The mode to make the target with, if it is missing.
    pub fn mode_for_target(&self) -> u32 {
        u32::from(self.mode.unwrap_or(0o777) & self.open | 0o700)
    }
}
