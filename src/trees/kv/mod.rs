//! Maps: a radix tree in each version of a feed.

mod batch;
mod load;

use std::time::SystemTime;

use bytes::Bytes;
use serde::ser::{Serialize, SerializeMap, Serializer};

pub use batch::Batch;
pub(crate) use load::Loader;

use crate::text::serialize_bytes;
use crate::trees::radix::{self, Diff, RadixNode};
use crate::trees::versions::{BlockSource, Pages, Version};
use crate::trees::witness::{Pointer, Source, TreeError};

/// A page ends once its keys and values pass this size, since its proof holds the values.
const PAGE_BYTES: usize = 1 << 20;
const WHOLE_LISTING_BYTES: usize = 256 << 20;

/// A key whose value differs between two versions of a map.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct KeyChange {
    /// The later of the two versions that were compared.
    pub version: u64,
    /// The key.
    pub key: Vec<u8>,
    /// Its value before, if it had one.
    pub old: Option<Bytes>,
    /// Its value after, if it has one.
    pub new: Option<Bytes>,
}

/// `version`, `key`, and the new `value`, which is null for a deletion. Bytes that are not UTF-8
/// are in `key_hex` or `value_hex` instead.
impl Serialize for KeyChange {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(Some(3))?;
        object.serialize_entry("version", &self.version)?;
        serialize_bytes(&mut object, "key", Some(&self.key))?;
        serialize_bytes(&mut object, "value", self.new.as_deref())?;
        object.end()
    }
}

/// Appends one version with all of `batch`.
pub(crate) fn commit(
    blocks: &mut dyn BlockSource,
    previous: &Version,
    batch: Batch,
) -> Result<Version, TreeError> {
    let (began, mut pages) = (SystemTime::now(), Pages::new(blocks));
    let root = radix::update(&mut pages, previous.root, batch.0)?;
    pages.flush()?;
    previous.push_next(blocks, root, None, began)
}

/// Up to `limit` keys, or all if that is 0, and whether the page ended before the listing did.
pub(crate) fn page(
    source: &mut dyn Source<RadixNode>,
    root: Pointer,
    prefix: &[u8],
    after: Option<&[u8]>,
    limit: u32,
) -> Result<(Vec<Vec<u8>>, bool), TreeError> {
    let mut walk = Diff::new([None, Some(root)], prefix, after);
    let mut keys = Vec::new();
    let mut bytes = 0;
    while let Some((key, [_, value])) = walk.next(source)? {
        bytes += key.len() + value.map_or(0, |value| value.len()) + 32;
        keys.push(key);
        match limit {
            0 if bytes > WHOLE_LISTING_BYTES => {
                return Err(TreeError::Limit("256 MiB for a whole listing"));
            }
            1.. if bytes > PAGE_BYTES || keys.len() == limit as usize => {
                return Ok((keys, !walk.is_done()));
            }
            _ => {}
        }
    }
    Ok((keys, false))
}

/// Hands `visit` each key under `prefix` that differs between two versions, in byte order.
pub(crate) fn diff(
    blocks: &mut dyn BlockSource,
    [old, new]: [&Version; 2],
    prefix: &[u8],
    visit: &mut dyn FnMut(KeyChange) -> Result<(), TreeError>,
) -> Result<(), TreeError> {
    let mut walk = Diff::new([Some(old.root), Some(new.root)], prefix, None);
    let mut pages = Pages::new(blocks);
    pages.reads_ahead = prefix.is_empty() && old.number.min(new.number) == 0;
    while let Some((key, [before, after])) = walk.next(&mut pages)? {
        visit(KeyChange { version: new.number, key, old: before, new: after })?;
    }
    Ok(())
}
