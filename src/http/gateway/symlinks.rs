//! Finds what a path of a folder leads to. Symlinks are followed within the folder, and never out of it.

use std::collections::VecDeque;

use feedmesh::{Entry, Folder, FolderFile, Result};

const MAX_SYMLINKS: usize = 8;
/// Each step may be a question to a peer.
const MAX_STEPS: usize = 256;

pub enum Found {
    File(FolderFile),
    /// Its path without symlinks.
    Directory(Vec<u8>),
    Nothing,
}

pub async fn resolve(folder: &Folder, path: &[u8]) -> Result<Found> {
    if let Some(file) = folder.file(path).await? {
        return Ok(Found::File(file));
    }
    // Most paths have no symlink, and are found without a step for each name.
    if folder.entry(path).await? == Some(Entry::Directory) {
        return Ok(Found::Directory(names(path).collect::<Vec<_>>().join(&b'/')));
    }
    resolve_in(folder, b"", path).await
}

/// `directory` must be free of symlinks.
pub async fn resolve_in(folder: &Folder, directory: &[u8], path: &[u8]) -> Result<Found> {
    let mut rest: VecDeque<_> = names(path).collect();
    let (mut reached, mut symlinks) = (names(directory).collect::<Vec<_>>(), 0);
    for _ in 0..MAX_STEPS {
        let Some(name) = rest.pop_front() else { return Ok(Found::Directory(reached.join(&b'/'))) };
        if name == b".." {
            if reached.pop().is_none() {
                break;
            }
            continue;
        }
        reached.push(name);
        let path = reached.join(&b'/');
        match folder.entry(&path).await? {
            Some(Entry::Directory) => {}
            Some(Entry::File(_)) if rest.is_empty() => {
                return Ok(folder.file(&path).await?.map_or(Found::Nothing, Found::File));
            }
            Some(Entry::Symlink(target))
                if !target.starts_with(b"/") && symlinks < MAX_SYMLINKS =>
            {
                symlinks += 1;
                reached.pop();
                rest = names(&target).chain(rest).collect();
            }
            _ => break,
        }
    }
    Ok(Found::Nothing)
}

fn names(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(Vec::from)
}
