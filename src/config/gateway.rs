//! The `[gateway]` table.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use serde::Deserialize;
use serde::de::{self, Deserializer};

use crate::names::check_name;

/// The daemon's HTTP gateway, which lets anyone who can reach it read some feeds.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GatewayConfig {
    /// The TCP address to serve on. Without one it is off.
    #[serde(deserialize_with = "super::values::optional_socket")]
    pub listen: Option<SocketAddr>,
    /// The local names of the only feeds that it serves.
    #[serde(deserialize_with = "names")]
    pub feeds: BTreeSet<String>,
    /// The most connections. One more takes the place of another, and first of an idle one.
    pub max_clients: NonZeroUsize,
}

impl Default for GatewayConfig {
    fn default() -> Self {
        let max_clients = const { NonZeroUsize::new(512).unwrap() };
        Self { listen: None, feeds: BTreeSet::new(), max_clients }
    }
}

fn names<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeSet<String>, D::Error> {
    let names = BTreeSet::<String>::deserialize(deserializer)?;
    for name in &names {
        check_name(name).map_err(|error| {
            de::Error::custom(format_args!("{error}; the gateway takes the local names of feeds"))
        })?;
        if name.split('/').any(|part| matches!(part, "" | "." | "..")) {
            let message = format!("the name \"{name}\" cannot be part of a URL; rename the feed");
            return Err(de::Error::custom(message));
        }
    }
    Ok(names)
}
