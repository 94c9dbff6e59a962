//! The config file.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

use serde::de::{self, Deserializer};
use serde::{Deserialize, Serialize};

use super::reference::check_name;
use super::{Error, ErrorKind, FeedRef, Interval, Link, Result, Subscription, parse_size};
use crate::net::{Address, Congestion, NodeId, PeerAddr, Tuning};
use crate::text;

/// A node's settings. The fields are the keys of `config/feedmesh.toml`, which documents them.
///
/// Subscriptions and folders are declared only in a file. A program calls
/// [`Node::subscribe`](super::Node::subscribe), [`Folder::watch`](super::Folder::watch) and
/// [`Folder::follow`](super::Folder::follow) instead.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The UDP address to listen on. Port 0 picks a free port.
    pub listen: Address,
    /// The addresses that links name. If empty, the listening address is used.
    pub advertise: Vec<Address>,
    /// Peers to offer every subscribed and writable feed, and to ask in every read.
    pub peers: Vec<PeerAddr>,
    /// If not empty, the only nodes that may connect or be connected to.
    pub allow: Vec<NodeId>,
    /// The `[network]` table.
    pub network: NetworkConfig,
    /// The `[discovery]` table.
    pub discovery: DiscoveryConfig,
    /// The `[metrics]` table. The daemon applies it.
    pub metrics: MetricsConfig,
    /// The `[control]` table. The daemon applies it.
    pub control: ControlConfig,
    /// The `[log]` table. The daemon applies it; the library only emits `tracing` events.
    pub log: LogConfig,
    #[serde(rename = "subscription", deserialize_with = "subscriptions")]
    pub(super) subscriptions: Vec<(Link, Subscription)>,
    pub(super) publish: Vec<PublishConfig>,
    pub(super) mirror: Vec<MirrorConfig>,
}

/// A directory that is committed whenever it changes.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PublishConfig {
    /// The local name of the folder feed, which is created if it is missing.
    #[serde(deserialize_with = "name")]
    pub name: String,
    /// The directory, as an absolute path.
    #[serde(deserialize_with = "absolute")]
    pub dir: PathBuf,
}

/// A directory that is kept equal to the newest version of a folder.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MirrorConfig {
    /// The folder feed.
    #[serde(deserialize_with = "feed")]
    pub feed: FeedRef,
    /// The directory, as an absolute path.
    #[serde(deserialize_with = "absolute")]
    pub dir: PathBuf,
    /// The subtree to check out. If empty, the whole folder.
    #[serde(default)]
    pub path: String,
}

/// Settings of the QUIC endpoint.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// The most connections that peers may have open to this node.
    pub max_connections: NonZeroUsize,
    /// The size to ask of the system for each UDP buffer.
    #[serde(deserialize_with = "size")]
    pub udp_buffer: u64,
    /// Whether to send several packets in one system call.
    pub segmentation_offload: bool,
    /// The congestion controller for what this node sends.
    pub congestion: Congestion,
    /// The most bytes a second of blocks to send to all peers together, or 0 for no limit.
    #[serde(deserialize_with = "size")]
    pub upload_limit: u64,
    /// The most bytes a second of blocks to fetch from all peers together, or 0 for no limit.
    #[serde(deserialize_with = "size")]
    pub download_limit: u64,
}

/// How peers are found, beyond those that are named.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DiscoveryConfig {
    /// Whether a feed's peers are told of each other.
    pub peer_exchange: bool,
    /// Whether feeds are announced and looked up on the public BitTorrent Mainline DHT.
    pub dht: bool,
    /// The nodes through which the DHT is joined.
    pub dht_bootstrap: Vec<Address>,
}

/// The daemon's HTTP routes for metrics and health.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MetricsConfig {
    /// The TCP address to serve them on. Without one they are off.
    #[serde(deserialize_with = "optional_socket")]
    pub listen: Option<SocketAddr>,
}

/// Who may use the daemon's control socket.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ControlConfig {
    /// Whether the members of the daemon's group may, besides its user.
    pub group_access: bool,
}

/// Settings of the daemon's log.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LogConfig {
    /// How each event is written.
    pub format: LogFormat,
    /// The least severe level that is written, unless `RUST_LOG` is set.
    #[serde(deserialize_with = "level")]
    pub level: tracing::Level,
}

/// How the daemon writes its log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum LogFormat {
    /// A line of text for each event.
    Text,
    /// A line with a JSON object for each event.
    Json,
}

impl Config {
    pub(crate) fn admits(&self, id: NodeId) -> bool {
        self.allow.is_empty() || self.allow.contains(&id)
    }

    /// Reads a TOML file in UTF-8 or UTF-16. An error names the line.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let invalid = |problem: fmt::Arguments<'_>| {
            Error::new(ErrorKind::Config, format_args!("config {}{problem}", path.display()))
        };
        let bytes = std::fs::read(path).map_err(|error| invalid(format_args!(": {error}")))?;
        let text = text::decode(&bytes)
            .map_err(|line| invalid(format_args!(", line {line}: not UTF-8 or UTF-16 text")))?;
        toml::from_str(&text).map_err(|error| {
            let line = text::line_at(&text, error.span().map_or(0, |span| span.start));
            invalid(format_args!(", line {line}: {}", error.message().trim_end()))
        })
    }
}

impl NetworkConfig {
    pub(super) fn tuning(&self) -> Tuning {
        Tuning {
            congestion: self.congestion,
            segmentation_offload: self.segmentation_offload,
            udp_buffer: self.udp_buffer.min(i32::MAX as u64) as usize,
        }
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address::any(),
            advertise: Vec::new(),
            peers: Vec::new(),
            allow: Vec::new(),
            network: NetworkConfig::default(),
            discovery: DiscoveryConfig::default(),
            metrics: MetricsConfig::default(),
            control: ControlConfig::default(),
            log: LogConfig::default(),
            subscriptions: Vec::new(),
            publish: Vec::new(),
            mirror: Vec::new(),
        }
    }
}

impl Default for NetworkConfig {
    fn default() -> Self {
        Self {
            max_connections: const { NonZeroUsize::new(256).unwrap() },
            udp_buffer: 4 << 20,
            segmentation_offload: true,
            congestion: Congestion::default(),
            upload_limit: 0,
            download_limit: 0,
        }
    }
}

impl Default for DiscoveryConfig {
    fn default() -> Self {
        let dht_bootstrap =
            mainline::DEFAULT_BOOTSTRAP_NODES.iter().filter_map(|node| node.parse().ok()).collect();
        Self { peer_exchange: true, dht: false, dht_bootstrap }
    }
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: tracing::Level::INFO }
    }
}

/// A `[[subscription]]` table as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    feed: Link,
    #[serde(default, deserialize_with = "optional_name")]
    name: Option<String>,
    #[serde(default)]
    peers: Vec<PeerAddr>,
    #[serde(default)]
    sparse: bool,
    blocks: Option<Interval>,
    #[serde(default, deserialize_with = "size")]
    max_size: u64,
    #[serde(default)]
    allow: Vec<NodeId>,
}

fn subscriptions<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<(Link, Subscription)>, D::Error> {
    /// Checks a table against those before it while the parser still knows its line.
    struct Next<'a>(&'a [(Link, Subscription)]);

    impl<'de> de::DeserializeSeed<'de> for Next<'_> {
        type Value = (Link, Subscription);

        fn deserialize<D: Deserializer<'de>>(
            self,
            deserializer: D,
        ) -> Result<Self::Value, D::Error> {
            deserializer.deserialize_map(self)
        }
    }

    impl<'de> de::Visitor<'de> for Next<'_> {
        type Value = (Link, Subscription);

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a [[subscription]] table")
        }

        fn visit_map<A: de::MapAccess<'de>>(self, map: A) -> Result<Self::Value, A::Error> {
            let table = Table::deserialize(de::value::MapAccessDeserializer::new(map))?;
            let blocks = match (table.sparse, table.blocks) {
                (true, Some(_)) => {
                    return Err(de::Error::custom("`sparse` and `blocks` exclude each other"));
                }
                (true, None) => (0..0).into(),
                (false, blocks) => blocks.unwrap_or_default(),
            };
            if self.0.iter().any(|(link, other)| {
                link.key == table.feed.key || (other.name.is_some() && other.name == table.name)
            }) {
                return Err(de::Error::custom("an earlier subscription has the same feed or name"));
            }
            let link = Link::new(table.feed.key, table.feed.peers.into_iter().chain(table.peers));
            let max_size = Some(table.max_size).filter(|&size| size > 0);
            Ok((link, Subscription { name: table.name, blocks, max_size, allow: table.allow }))
        }
    }

    struct All;

    impl<'de> de::Visitor<'de> for All {
        type Value = Vec<(Link, Subscription)>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("[[subscription]] tables, in double brackets")
        }

        fn visit_seq<A: de::SeqAccess<'de>>(self, mut tables: A) -> Result<Self::Value, A::Error> {
            let mut all = Vec::new();
            while let Some(next) = tables.next_element_seed(Next(&all))? {
                all.push(next);
            }
            Ok(all)
        }
    }

    deserializer.deserialize_seq(All)
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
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

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    let name = String::deserialize(deserializer)?;
    check_name(&name).map(|()| name).map_err(de::Error::custom)
}

fn optional_name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    name(deserializer).map(Some)
}

fn feed<'de, D: Deserializer<'de>>(deserializer: D) -> Result<FeedRef, D::Error> {
    deserializer.deserialize_str(text::Parsing(std::marker::PhantomData))
}

fn optional_socket<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<SocketAddr>, D::Error> {
    let text = Some(String::deserialize(deserializer)?).filter(|text| !text.is_empty());
    text.map(|text| text.parse()).transpose().map_err(|_| {
        de::Error::custom("expected an IP address and a port, such as \"127.0.0.1:9733\"")
    })
}

fn absolute<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let path = Some(PathBuf::deserialize(deserializer)?).filter(|path| path.is_absolute());
    path.ok_or_else(|| de::Error::custom("expected an absolute path"))
}

fn level<'de, D: Deserializer<'de>>(deserializer: D) -> Result<tracing::Level, D::Error> {
    let level = String::deserialize(deserializer)?;
    level.parse().map_err(|_| {
        de::Error::custom(format_args!(
            "unknown level `{level}`, expected error, warn, info, debug or trace"
        ))
    })
}
