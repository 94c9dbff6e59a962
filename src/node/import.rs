//! Imports a feed from a folder of Hypercore files.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tracing::info;

use super::Node;
use crate::error::{Error, ErrorKind, Result};
use crate::feed::{Import, Meter, Store};
use crate::handle::metered;
use crate::home::{Record, read_gone, read_read_key, write_read_key};
use crate::names::check_name;
use crate::replication::MAX_GONE_RUNS;
use crate::report::{Imported, Progress};
use crate::runs::Runs;
use crate::storage::{Folder, OsFolder};
use crate::trees::versions::Header;

impl Node {
    /// Verifies a feed that Hypercore 7 to 9, Dat or [`Feed::export`](crate::Feed::export) wrote, and copies it into
    /// the home. `folder` is only read. `prefix` stands before its file names, as in `metadata.`.
    ///
    /// Only what the hashes prove is copied, whatever the bitfield claims. The feed is writable
    /// if its secret key is in the folder, and an encrypted one is blind unless either key is.
    pub async fn import(
        &self,
        folder: impl AsRef<Path>,
        prefix: &str,
        name: &str,
        progress: impl FnMut(Progress),
    ) -> Result<Imported> {
        check_name(name)?;
        let folder = folder.as_ref();
        let (catalog, meter) = (self.context.catalog.clone(), Arc::<Meter>::default());
        let work = {
            let folder = folder.to_owned();
            let prefix = prefix.to_owned();
            let name = name.to_owned();
            let meter = meter.clone();
            move || {
                check_layout(&folder, &prefix)?;
                let gone = read_gone(&folder, &prefix)?;
                let import = Import::open(Folder::new(OsFolder::new(&folder, &prefix)))?;
                let read_key = read_read_key(&folder, &prefix, import.key)?;
                catalog.check_is_new(import.key, Some(&name))?;
                let staged = catalog.home().stage()?;
                let target = Folder::new(OsFolder::new(staged.path(), ""));
                let unproven = import.copy_to(&target, &meter)?;
                read_key.map_or(Ok(()), |read_key| write_read_key(staged.path(), read_key))?;

                let record = Record { name: Some(name), ..given_up(&Store::open(target)?, &gone)? };
                Ok((staged, import.key, record, unproven.count()))
            }
        };
        let tasks = self.context.tasks();
        let import = async {
            let (staged, key, record, unproven_blocks) =
                metered(async { tasks.blocking(work).await? }, &meter, &tasks.stop, progress)
                    .await?;
            self.context.catalog.install(staged, key, record).await?;
            info!(feed = name, "feed imported");
            Ok(Imported { feed: self.feed(key).await?.info(), unproven_blocks })
        };
        import.await.map_err(|error: Error| {
            error.context(format_args!("cannot import {}", folder.display()))
        })
    }
}

/// A record of the blocks that an imported copy does without. Its export said that `gone` are.
fn given_up(store: &Store, gone: &Runs) -> Result<Record> {
    let (mut record, length) = (Record::default(), store.summary().length);
    let lacking: Runs = store.held(|held| held.gaps(0..length).collect());
    let gone = lacking.shared_with(gone);
    let has_versions = !lacking.contains(0) && Header::read(store)?.format.is_some();
    match (store.is_writable(), has_versions) {
        (true, true) => record.pruned.blocks = gone.into(),
        (false, true) => record.pruned.missed = gone.into(),
        (false, false) => record.gone = gone.iter().take(MAX_GONE_RUNS).collect(),
        (true, false) => {}
    }
    if store.is_writable() {
        // A writer wants all its blocks, but these were given up before it came here.
        record.cleared = lacking.without(&record.pruned.blocks).iter().collect();
    }
    Ok(record)
}

/// Says what a folder is, if it is not a feed with this prefix.
fn check_layout(folder: &Path, prefix: &str) -> Result<()> {
    let names =
        fs::read_dir(folder)?.filter_map(|entry| entry.ok()?.file_name().into_string().ok());
    let names: Vec<_> = names.collect();
    let has = |name: &str| names.iter().any(|found| found == name);
    let newer =
        "which has another format and other signatures; only Hypercore 7 to 9 can be imported";
    let problem = if has(&format!("{prefix}oplog")) || (has("cores") && has("primary-key")) {
        format!("it was written by Hypercore 10, {newer}")
    } else if has("CORESTORE") || has("CURRENT") || folder.join("db/CURRENT").exists() {
        format!("it is a RocksDB store of Hypercore 11, {newer}")
    } else if folder.join(format!("{prefix}key")).exists() {
        return Ok(());
    } else if has(".dat") {
        "it is a Dat archive, whose feeds are in its .dat folder".into()
    } else {
        let mut prefixes: Vec<_> =
            names.iter().filter_map(|name| name.strip_suffix("signatures")).collect();
        prefixes.sort_unstable();
        if prefixes.is_empty() || prefixes.contains(&prefix) {
            format!("it has no file named {prefix}key")
        } else {
            format!("it has no file named {prefix}key; give one of the prefixes {prefixes:?}")
        }
    };
    Err(Error::new(ErrorKind::Damaged, problem))
}
