//! Parsers for single values of the config file.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use serde::Deserialize;
use serde::de::{self, Deserializer};

use crate::error::Result;
use crate::names::{FeedRef, check_name, parse_size};
use crate::text;

pub(super) fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected a size, such as 4096 or \"64KiB\"")]
    enum Size {
        Bytes(u64),
        Text(String),
    }
    match Size::deserialize(deserializer)? {
        Size::Bytes(bytes) => Ok(bytes),
        Size::Text(text) => parse_size(&text).map_err(de::Error::custom),
    }
}

pub(super) fn optional_size<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<u64>, D::Error> {
    size(deserializer).map(Some)
}

pub(super) fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer).ok();
    let duration = text.and_then(|text| humantime::parse_duration(&text).ok());
    duration.ok_or_else(|| de::Error::custom("expected a duration, such as \"12h\" or \"7d\""))
}

pub(super) fn optional_duration<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Duration>, D::Error> {
    duration(deserializer).map(Some)
}

pub(super) fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    check_name(&name).map(|()| name).map_err(de::Error::custom)
}

pub(super) fn optional_name<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<String>, D::Error> {
    name(deserializer).map(Some)
}

pub(super) fn feed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<FeedRef, D::Error> {
    deserializer.deserialize_str(text::Parsing(std::marker::PhantomData))
}

pub(super) fn optional_socket<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let text = Some(String::deserialize(deserializer)?).filter(|text| !text.is_empty());
    text.map(|text| text.parse()).transpose().map_err(|_| {
        de::Error::custom("expected an IP address and a port, such as \"127.0.0.1:9733\"")
    })
}

pub(super) fn absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let path = Some(PathBuf::deserialize(deserializer)?).filter(|path| path.is_absolute());
    path.ok_or_else(|| de::Error::custom("expected an absolute path"))
}

pub(super) fn level<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<tracing::Level, D::Error> {
    let level = String::deserialize(deserializer)?;
    level.parse().map_err(|_| {
        de::Error::custom(format_args!(
            "unknown level `{level}`, expected error, warn, info, debug or trace"
        ))
    })
}
