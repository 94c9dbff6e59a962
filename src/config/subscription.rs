//! What to keep of a feed, and the `[[subscription]]` tables that declare it.

use std::fmt;

use serde::Deserialize;
use serde::de::{self, Deserializer};

use super::Retention;
use crate::error::Result;
use crate::names::{Interval, Link, NodeId, PeerAddr};

/// What to keep of a feed. The default is all of it.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub struct Subscription {
    /// A local name for the feed. Without one, the feed keeps the name that it has.
    pub name: Option<String>,
    /// The blocks to keep. An empty interval follows the head only.
    pub blocks: Interval,
    /// The feed pauses before its files take more disk space than this.
    pub max_size: Option<u64>,
    /// If not empty, sets the list of [`Feed::allow`](crate::Feed::allow).
    pub allow: Vec<NodeId>,
    /// If there is one, sets the rule of [`Feed::retain`](crate::Feed::retain).
    #[serde(default)]
    pub retain: Option<Retention>,
}

impl Subscription {
    /// Follows the head, and fetches blocks only when they are read.
    pub fn sparse() -> Self {
        Self { blocks: (0..0).into(), ..Self::default() }
    }

    /// Sets the local name.
    #[must_use]
    pub fn named(self, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self }
    }
}

/// A `[[subscription]]` table as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    feed: Link,
    #[serde(default, deserialize_with = "super::values::optional_name")]
    name: Option<String>,
    #[serde(default)]
    peers: Vec<PeerAddr>,
    #[serde(default)]
    sparse: bool,
    blocks: Option<Interval>,
    #[serde(default, deserialize_with = "super::values::size")]
    max_size: u64,
    #[serde(default)]
    allow: Vec<NodeId>,
    #[serde(default, deserialize_with = "super::retention::table")]
    retain: Option<Retention>,
}

pub(super) fn subscriptions<'de, D: Deserializer<'de>>(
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
            let mut link = table.feed;
            link.peers.extend(table.peers);
            let max_size = Some(table.max_size).filter(|&size| size > 0);
            let Table { name, allow, retain, .. } = table;
            Ok((link, Subscription { name, blocks, max_size, allow, retain }))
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
