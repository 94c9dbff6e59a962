//! Writes a feed as a folder of Hypercore files.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::feed::Feed;
use super::progress::metered;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::Meter;
use crate::home::{Replica, write_gone, write_read_key};
use crate::names::ReadKey;
use crate::report::Progress;
use crate::storage::{Folder, OsFolder, sync_folder};

/// Which keys an export gets, besides the public one.
#[derive(Clone, Copy)]
struct Keys {
    secret_key: bool,
    read_key: Option<ReadKey>,
}

impl Feed {
    /// Verifies what is held and writes it to `folder`, which must be missing or empty. Appends
    /// go on meanwhile, and the copy is the feed as it was at the start.
    ///
    /// Hypercore 9 opens the export of a BLAKE2b feed. With `with_secret`, the copy can be
    /// appended to: use only one of the two copies afterwards, or the feed forks.
    ///
    /// An encrypted feed stays encrypted. Its read key is written only `with_secret`, which a copy
    /// that has no other key may then ask for too.
    pub async fn export(
        &self,
        folder: impl AsRef<Path>,
        with_secret: bool,
        progress: impl FnMut(Progress),
    ) -> Result<()> {
        let meter = Arc::<Meter>::default();
        let work = self.run({
            let (folder, meter) = (folder.as_ref().to_owned(), meter.clone());
            let read_key = self.known_read_key().filter(|_| with_secret);
            let has_only_read_key = read_key.is_some() && !self.replica.store().is_writable();
            let keys = Keys { secret_key: with_secret && !has_only_read_key, read_key };
            move |replica| export(replica, &folder, keys, &meter)
        });
        metered(work, &meter, self.replica.closing(), progress).await.map_err(self.failed("export"))
    }
}

fn export(replica: &Replica, folder: &Path, keys: Keys, meter: &Meter) -> Result<()> {
    let folder = std::path::absolute(folder).map_err(Error::io("create", folder))?;
    if fs::read_dir(&folder).is_ok_and(|mut entries| entries.next().is_some()) || folder.is_file() {
        let message = format!("{} is not an empty folder; choose a new one", folder.display());
        return Err(Error::new(ErrorKind::AlreadyExists, message));
    }
    let parent = folder.parent().unwrap_or(&folder);
    let missing: Vec<_> = parent.ancestors().take_while(|path| !path.exists()).collect();
    // Built beside its place, so that an export is whole or absent.
    let write = || {
        let staged = fs::create_dir_all(parent)
            .and_then(|()| tempfile::TempDir::with_prefix_in(".feedmesh-", parent))
            .map_err(Error::io("create a folder in", parent))?;
        let target = Folder::new(OsFolder::new(staged.path(), ""));
        replica.store().export(&target, keys.secret_key, meter)?;
        keys.read_key.map_or(Ok(()), |read_key| write_read_key(staged.path(), read_key))?;
        let mut gone = replica.gone().get();
        gone.insert(0..replica.start());
        let pruned = replica.settings().read(|record| record.pruned.clone());
        gone.insert_all(&pruned.blocks);
        gone.insert_all(&pruned.missed);
        write_gone(staged.path(), &gone)?;
        fs::rename(staged.path(), &folder)
            .and_then(|()| sync_folder(parent))
            .map_err(Error::io("create", &folder))
    };
    write().inspect_err(|_| missing.iter().for_each(|made| _ = fs::remove_dir(made)))
}
