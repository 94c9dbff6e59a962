//! How the relays of peers are written down: beside the peers, where a reader may skip them.

use std::fmt;
use std::str::FromStr;

use super::{Address, NodeId, PeerAddr};
use crate::text::{ParseError, serde_as_text};

/// Each relay of a peer costs a connection.
pub(crate) const MAX_RELAYS: usize = 8;

/// `ID@HOST:PORT`: the node `ID` can be found at the relay `HOST:PORT`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Via {
    pub id: NodeId,
    pub relay: Address,
}

impl Via {
    /// Each relay of `peers`, once for each node.
    pub fn all_of<'a>(peers: impl IntoIterator<Item = &'a PeerAddr>) -> Vec<Self> {
        let mut all = Vec::new();
        for peer in peers {
            let Some(id) = peer.id else { continue };
            for via in peer.relays.iter().map(|relay| Self { id, relay: relay.clone() }) {
                if !all.contains(&via) {
                    all.push(via);
                }
            }
        }
        all
    }

    /// Gives the relay to those of `peers` that have this identity, or else adds a peer.
    pub fn add_to(self, peers: &mut Vec<PeerAddr>) {
        if !peers.iter().any(|peer| peer.id == Some(self.id)) {
            return peers.push(PeerAddr::behind_relay(self.id, self.relay));
        }
        for peer in peers.iter_mut().filter(|peer| peer.id == Some(self.id)) {
            if peer.relays.len() < MAX_RELAYS && !peer.relays.contains(&self.relay) {
                peer.relays.push(self.relay.clone());
            }
        }
    }
}

impl FromStr for Via {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let PeerAddr { id, address: relay, .. } = text.parse()?;
        let lacks_id = || ParseError::new("relay", text, "a link has via=ID@HOST:PORT");
        Ok(Self { id: id.ok_or_else(lacks_id)?, relay })
    }
}

impl fmt::Display for Via {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}@{}", self.id, self.relay)
    }
}

serde_as_text!(Via);

/// The peers that have an address of their own, and apart from them the relays of all.
pub(crate) fn without_relays(peers: &[PeerAddr]) -> (Vec<PeerAddr>, Vec<Via>) {
    let direct = peers.iter().filter(|peer| peer.is_direct);
    let direct = direct.map(|peer| PeerAddr { relays: Vec::new(), ..peer.clone() });
    (direct.collect(), Via::all_of(peers))
}

/// Undoes [`without_relays`].
pub(crate) fn with_relays(mut peers: Vec<PeerAddr>, relays: Vec<Via>) -> Vec<PeerAddr> {
    relays.into_iter().for_each(|via| via.add_to(&mut peers));
    peers
}

/// Makes a module for `#[serde(flatten, with)]`, which writes a list of peers as two fields.
macro_rules! two_fields {
    ($module:ident, $via:ident) => {
        pub(crate) mod $module {
            use serde::{Deserialize, Deserializer, Serialize, Serializer};

            use super::{PeerAddr, Via};

            #[derive(Default, Serialize, Deserialize)]
            #[serde(default)]
            struct Fields {
                $module: Vec<PeerAddr>,
                #[serde(skip_serializing_if = "Vec::is_empty")]
                $via: Vec<Via>,
            }

            pub fn serialize<S: Serializer>(all: &[PeerAddr], to: S) -> Result<S::Ok, S::Error> {
                let (direct, relays) = super::without_relays(all);
                Fields { $module: direct, $via: relays }.serialize(to)
            }

            pub fn deserialize<'de, D: Deserializer<'de>>(
                from: D,
            ) -> Result<Vec<PeerAddr>, D::Error> {
                let Fields { $module: direct, $via: relays } = Fields::deserialize(from)?;
                Ok(super::with_relays(direct, relays))
            }
        }
    };
}

two_fields!(peers, via);
two_fields!(followers, followers_via);
