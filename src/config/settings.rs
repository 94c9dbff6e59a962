//! The keys of the config file, and their defaults.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::jobs::{MirrorConfig, PublishConfig, ShipConfig};
use super::{GatewayConfig, RelayConfig, Retention, Subscription};
use crate::keys::Key;
use crate::names::{Address, FeedRef, Link, NodeId, PeerAddr, ReadKey, Target};

/// A node's settings. The fields are the keys of `config/feedmesh.toml`, which documents them.
///
/// Subscriptions, shipped files and folders are declared only in a file. A program calls
/// [`Node::subscribe`](crate::Node::subscribe), [`Feed::ship`](crate::Feed::ship),
/// [`Folder::watch`](crate::Folder::watch) and [`Folder::follow`](crate::Folder::follow) instead.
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
    /// The relays at which this node can be found. Its links name them.
    #[serde(deserialize_with = "super::relay::relays")]
    pub relays: Vec<PeerAddr>,
    /// The `[relay]` table.
    pub relay: RelayConfig,
    /// The `[network]` table.
    pub network: NetworkConfig,
    /// The `[discovery]` table.
    pub discovery: DiscoveryConfig,
    /// The `[metrics]` table. The daemon applies it.
    pub metrics: MetricsConfig,
    /// The `[gateway]` table. The daemon applies it.
    pub gateway: GatewayConfig,
    /// The `[control]` table. The daemon applies it.
    pub control: ControlConfig,
    /// The `[log]` table. The daemon applies it; the library only emits `tracing` events.
    pub log: LogConfig,
    #[serde(rename = "subscription", deserialize_with = "super::subscription::subscriptions")]
    pub(crate) subscriptions: Vec<(Link, Subscription)>,
    #[serde(deserialize_with = "super::jobs::ship_tables")]
    pub(crate) ship: Vec<ShipConfig>,
    pub(crate) publish: Vec<PublishConfig>,
    pub(crate) mirror: Vec<MirrorConfig>,
}

/// Settings of the QUIC endpoint.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NetworkConfig {
    /// The most connections that peers may have open to this node.
    pub max_connections: NonZeroUsize,
    /// The size to ask of the system for each UDP buffer.
    #[serde(deserialize_with = "super::values::size")]
    pub udp_buffer: u64,
    /// Whether to send several packets in one system call.
    pub segmentation_offload: bool,
    /// The congestion controller for what this node sends.
    pub congestion: Congestion,
    /// Whether blocks are compressed on the wire.
    pub compression: Compression,
    /// The most bytes a second of blocks to send to all peers together, or 0 for no limit.
    #[serde(deserialize_with = "super::values::size")]
    pub upload_limit: u64,
    /// The most bytes a second of blocks to fetch from all peers together, or 0 for no limit.
    #[serde(deserialize_with = "super::values::size")]
    pub download_limit: u64,
    /// How long a log waits for an absent peer that may have blocks that the others have given up.
    #[serde(deserialize_with = "super::values::duration")]
    pub absent_peer_wait: Duration,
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
    /// Whether nodes on the same network are found by multicast DNS, and asked for feeds.
    pub lan: bool,
}

/// The daemon's HTTP routes for metrics, health and the status page.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MetricsConfig {
    /// The TCP address to serve them on. Without one they are off.
    #[serde(deserialize_with = "super::values::optional_socket")]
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
    #[serde(deserialize_with = "super::values::level")]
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
    /// Whether a node with this config has somewhere to ask for `feed`, if its home lacks it.
    pub fn can_fetch(&self, feed: &FeedRef) -> bool {
        let mut declared = self.subscriptions.iter();
        match &feed.target {
            Target::Name(name) => declared.any(|(_, wanted)| wanted.name.as_ref() == Some(name)),
            Target::Key(key) => {
                !feed.peers.is_empty()
                    || !self.peers.is_empty()
                    || self.discovery.dht
                    || self.discovery.lan
                    || declared.any(|(link, _)| link.key == *key)
            }
        }
    }

    /// Whether a job or the gateway looks a feed up by this local name.
    pub(crate) fn uses_name(&self, name: &str) -> bool {
        self.gateway.feeds.contains(name)
            || self.ship.iter().any(|ship| ship.name == name)
            || self.publish.iter().any(|publish| publish.name == name)
            || self.mirror.iter().any(|mirror| mirror.feed.target == Target::Name(name.into()))
    }

    /// Whether a subscription gives `name` to the feed with `key`.
    pub(crate) fn subscribes_as(&self, key: Key, name: &str) -> bool {
        (self.subscriptions.iter())
            .any(|(link, wanted)| link.key == key && wanted.name.as_deref() == Some(name))
    }

    /// What the tables that ship, publish or mirror a feed keep of it. The first that says counts.
    pub(crate) fn retention_of(&self, key: Key, name: Option<&str>) -> Option<Retention> {
        let is_named = |other: &str| Some(other) == name;
        let is_target = |target: &Target| match target {
            Target::Name(other) => is_named(other),
            Target::Key(other) => *other == key,
        };
        let shipped = self.ship.iter().filter(|table| is_named(&table.name));
        let published = self.publish.iter().filter(|table| is_named(&table.name));
        let mirrored = self.mirror.iter().filter(|table| is_target(&table.feed.target));
        (shipped.filter_map(|table| table.retain))
            .chain(published.filter_map(|table| table.retain))
            .chain(mirrored.filter_map(|table| table.retain))
            .next()
    }

    /// The read keys in the links of subscriptions and mirrors.
    pub(crate) fn read_keys(&self) -> HashMap<Key, ReadKey> {
        let subscribed =
            self.subscriptions.iter().filter_map(|(link, _)| Some((link.key, link.read_key?)));
        let mirrored = self.mirror.iter().filter_map(|mirror| match mirror.feed.target {
            Target::Key(key) => Some((key, mirror.feed.read_key?)),
            Target::Name(_) => None,
        });
        subscribed.chain(mirrored).collect()
    }

    /// Whether any table that ships or publishes to the feed `name` wants it encrypted.
    pub(crate) fn encrypts(&self, name: &str) -> bool {
        self.ship.iter().any(|table| table.encrypt && table.name == name)
            || self.publish.iter().any(|table| table.encrypt && table.name == name)
    }

    pub(crate) fn admits(&self, id: NodeId) -> bool {
        self.allow.is_empty() || self.allow.contains(&id)
    }
}

impl Default for Config {
    fn default() -> Self {
        Self {
            listen: Address::any(),
            advertise: Vec::new(),
            peers: Vec::new(),
            allow: Vec::new(),
            relays: Vec::new(),
            relay: RelayConfig::default(),
            network: NetworkConfig::default(),
            discovery: DiscoveryConfig::default(),
            metrics: MetricsConfig::default(),
            gateway: GatewayConfig::default(),
            control: ControlConfig::default(),
            log: LogConfig::default(),
            subscriptions: Vec::new(),
            ship: Vec::new(),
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
            compression: Compression::default(),
            upload_limit: 0,
            download_limit: 0,
            absent_peer_wait: Duration::from_secs(5 * 60),
        }
    }
}

impl Default for DiscoveryConfig {
    fn default() -> Self {
        let dht_bootstrap =
            mainline::DEFAULT_BOOTSTRAP_NODES.iter().filter_map(|node| node.parse().ok()).collect();
        Self { peer_exchange: true, dht: false, dht_bootstrap, lan: false }
    }
}

impl Default for LogConfig {
    fn default() -> Self {
        Self { format: LogFormat::Text, level: tracing::Level::INFO }
    }
}

/// How a node finds out how fast it may send.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Congestion {
    /// Slows down on every loss, and so shares a link fairly with TCP.
    Cubic,
    /// Keeps its speed on a path that loses packets at random, and crowds out other traffic.
    Bbr,
    /// Like `Cubic`, but keeps its speed while a long path loses a few packets with no sign of
    /// being full.
    #[default]
    Auto,
}

/// When blocks are compressed on the wire. It takes both sides to agree.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Compression {
    /// While that is the faster way.
    #[default]
    Auto,
    /// Whenever that saves bytes.
    Always,
    /// Neither what this node sends, nor what it receives.
    Never,
}
