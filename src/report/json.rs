//! How paths and times stand in JSON.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use serde::de::Deserializer;
use serde::{Deserialize, Serialize, Serializer};

use crate::error::Result;

/// JSON cannot hold a path that is not UTF-8, and a report should not fail for that.
pub(crate) fn path<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    path.to_string_lossy().serialize(serializer)
}

pub(super) fn optional_path<S: Serializer>(
    path: &Option<PathBuf>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    path.as_deref().map(Path::to_string_lossy).serialize(serializer)
}

pub(super) fn time<S: Serializer>(time: &SystemTime, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_rfc3339_seconds(SystemTime::UNIX_EPOCH.max(*time)))
}

pub(super) fn parse_time<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<SystemTime, D::Error> {
    humantime::parse_rfc3339(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}
