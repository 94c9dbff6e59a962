//! Goes through the folders of a home's feeds, in the order that suits a disk.

use std::ffi::{OsStr, OsString};
use std::os::unix::fs::DirEntryExt;
use std::panic::resume_unwind;
use std::path::Path;
use std::{fs, io, thread};

use super::folder::Home;
use crate::error::{Error, Result};
use crate::keys::Key;

/// After a boot each folder waits for the disk, so more threads than cores are of use.
const MAX_THREADS: usize = 16;
/// Fewer folders than this are not worth a thread.
const LEAST_SHARE: usize = 500;

struct Listed {
    /// Where the file system has listed it.
    place: usize,
    inode: u64,
    name: OsString,
}

/// Calls `read` for each feed, on several threads. The results are in the order of the listing,
/// whatever the threads do. Blocking.
pub(super) fn map_feed_folders<T: Send>(
    home: &Home,
    read: impl Fn(Key) -> T + Sync,
) -> Result<Vec<T>> {
    let mut folders = list(&home.feeds()).map_err(Error::io("list", &home.feeds()))?;
    // Near inodes tend to lie near each other on the disk.
    folders.sort_unstable_by_key(|folder| folder.inode);

    let read_share = &|share: &[Listed]| -> Vec<(usize, T)> {
        let read_one = |folder: &Listed| Some((folder.place, read(key_of(&folder.name)?)));
        share.iter().filter_map(read_one).collect()
    };
    let mut shares = folders.chunks(folders.len().div_ceil(MAX_THREADS).max(LEAST_SHARE));
    let own_share = shares.next().unwrap_or_default();
    let mut results = Vec::with_capacity(folders.len());
    thread::scope(|scope| {
        let mut readers = Vec::new();
        for share in shares {
            match thread::Builder::new().spawn_scoped(scope, move || read_share(share)) {
                Ok(reader) => readers.push(reader),
                // A limit on threads only makes this slower.
                Err(_) => results.extend(read_share(share)),
            }
        }
        results.extend(read_share(own_share));
        for reader in readers {
            results.extend(reader.join().unwrap_or_else(|panic| resume_unwind(panic)));
        }
    });
    results.sort_unstable_by_key(|&(place, _)| place);
    Ok(results.into_iter().map(|(_, result)| result).collect())
}

fn list(folder: &Path) -> io::Result<Vec<Listed>> {
    let mut listed = Vec::new();
    for (place, entry) in fs::read_dir(folder)?.enumerate() {
        let entry = entry?;
        listed.push(Listed { place, inode: entry.ino(), name: entry.file_name() });
    }
    Ok(listed)
}

/// `None` for a name that is not ours. What has such a name is left alone.
fn key_of(name: &OsStr) -> Option<Key> {
    name.to_str()?.parse().ok().filter(|key: &Key| *name == *key.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::SecretKey;

    #[test]
    fn each_feed_is_read_once_and_in_the_listed_order_however_many_threads_share_them() {
        let path = tempfile::tempdir().unwrap();
        let home = Home::open(path.path()).unwrap();
        fs::create_dir(home.feeds().join("lost+found")).unwrap();
        for _ in 0..=2 * LEAST_SHARE {
            fs::create_dir(home.feed_path(SecretKey::generate().key())).unwrap();
        }
        let listed = fs::read_dir(home.feeds()).unwrap().map(|entry| entry.unwrap().file_name());
        let expected: Vec<_> = listed.filter(|name| name != "lost+found").collect();
        let found = map_feed_folders(&home, |key| OsString::from(key.to_string())).unwrap();
        assert_eq!(found, expected);
    }
}
