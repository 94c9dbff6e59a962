//! The ways to name a feed: a local name, a key, or a link.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::address::PeerAddr;
use super::read_key::ReadKey;
use super::via::{Via, with_relays, without_relays};
use crate::keys::Key;
use crate::text::{KEY_LIKE_DIGITS, ParseError, is_invisible, serde_as_text};

const MAX_NAME_BYTES: usize = 200;
/// More digits than this are taken for a whole key that has lost some.
const MAX_PREFIX: usize = 59;

/// A feed's key, and peers that have the feed: `feedmesh://KEY?peer=HOST:PORT&peer=…`.
///
/// `&via=ID@HOST:PORT` says that the peers before it are the node `ID`, which can also be found at
/// that relay. Whoever has a link can read the feed, unless that is encrypted and the link is
/// blind: it then lacks `&read=KEY`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    /// The feed's key.
    pub key: Key,
    /// Where to ask for the feed.
    pub peers: Vec<PeerAddr>,
    /// What decrypts the feed, if it is encrypted. Take it out to get a link for a blind mirror.
    pub read_key: Option<ReadKey>,
}

/// Names a feed, and optionally peers to fetch it from.
///
/// It parses from a local name, from the first 4 or more digits of a local feed's key, from a key
/// (also behind `dat://` or `hyper://`), or from a [`Link`], and converts from the last two.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FeedRef {
    pub(crate) target: Target,
    #[serde(flatten, with = "super::via::peers")]
    pub(crate) peers: Vec<PeerAddr>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) read_key: Option<ReadKey>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Target {
    Name(String),
    Key(Key),
}

impl Link {
    /// A link to the feed `key` at `peers`.
    pub fn new(key: Key, peers: impl IntoIterator<Item = impl Into<PeerAddr>>) -> Self {
        Self { key, peers: peers.into_iter().map(Into::into).collect(), read_key: None }
    }

    /// The link's peers without their relays, and the same peers with nothing but their relays.
    pub fn split_relays(&self) -> (Vec<PeerAddr>, Vec<PeerAddr>) {
        let (direct, relays) = without_relays(&self.peers);
        (direct, with_relays(Vec::new(), relays))
    }
}

impl FeedRef {
    /// Adds peers to fetch from.
    #[must_use]
    pub fn with_peers(mut self, peers: impl IntoIterator<Item = impl Into<PeerAddr>>) -> Self {
        self.peers.extend(peers.into_iter().map(Into::into));
        self
    }

    /// The local name or the start of a key, unless the feed was given by its whole key.
    pub fn name(&self) -> Option<&str> {
        match &self.target {
            Target::Name(name) => Some(name),
            Target::Key(_) => None,
        }
    }

    /// The peers that were named with the feed.
    pub fn peers(&self) -> &[PeerAddr] {
        &self.peers
    }

    /// The read key, if the feed was given by a link that has one.
    pub fn read_key(&self) -> Option<ReadKey> {
        self.read_key
    }

    fn to(target: Target) -> Self {
        Self { target, peers: Vec::new(), read_key: None }
    }
}

/// A name must never be mistaken for a key, a mistyped key, a link or a flag.
pub(crate) fn check_name(name: &str) -> Result<(), ParseError> {
    check_label("feed name", name)
}

/// The rules for a feed's name, applied to the name of `what`.
pub(crate) fn check_label(what: &'static str, name: &str) -> Result<(), ParseError> {
    let reason = if name.is_empty() || name.len() > MAX_NAME_BYTES {
        "a name has 1 to 200 bytes"
    } else if name.trim() != name || name.starts_with('-') {
        "a name cannot start with a space or a dash, or end with a space"
    } else if name.chars().any(is_invisible) {
        "a name cannot hold control characters"
    } else if name.contains("://") || resembles_key(name) {
        "a name cannot look like a key or a link"
    } else {
        return Ok(());
    };
    Err(ParseError::new(what, name, reason))
}

fn resembles_key(text: &str) -> bool {
    let digits = text.chars().filter(char::is_ascii_hexdigit).count();
    digits >= KEY_LIKE_DIGITS && digits + 4 >= text.chars().count()
}

impl FromStr for Link {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let (scheme, rest) = text.split_once("://").unwrap_or(("feedmesh", text));
        if !["feedmesh", "dat", "hyper"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
            return Err(ParseError::new(
                "link",
                text,
                "a link starts with feedmesh://, dat:// or hyper://",
            ));
        }
        let (key, query) = rest.split_once('?').unwrap_or((rest, ""));
        let key = key.trim_end_matches('/').parse()?;
        let (mut peers, mut relays) = (Vec::<PeerAddr>::new(), Vec::new());
        let mut read_key = None;
        for (name, value) in query.split('&').filter_map(|pair| pair.split_once('=')) {
            let value = percent_encoding::percent_decode_str(value).decode_utf8_lossy();
            // A link may have been copied from the source of a web page.
            match name.trim_start_matches("amp;") {
                "peer" => peers.push(value.parse()?),
                "via" => {
                    let via: Via = value.parse()?;
                    peers.iter_mut().for_each(|peer| _ = peer.id.get_or_insert(via.id));
                    relays.push(via);
                }
                "read" => read_key = Some(ReadKey::parse(&value, key)?),
                // Skipped, so that later versions can add some.
                _ => {}
            }
        }
        Ok(Self { key, peers: with_relays(peers, relays), read_key })
    }
}

impl fmt::Display for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (relayed, others): (Vec<_>, Vec<_>) =
            self.peers.iter().partition(|peer| !peer.relays.is_empty());
        let mut parameters = Vec::new();
        for node in relayed.chunk_by(|a, b| a.id == b.id) {
            let direct = node.iter().filter(|peer| peer.is_direct);
            parameters.extend(direct.map(|peer| format!("peer={}", peer.address)));
            let relays = Via::all_of(node.iter().copied());
            parameters.extend(relays.iter().map(|via| format!("via={via}")));
        }
        parameters.extend(others.iter().map(|peer| format!("peer={peer}")));
        parameters.extend(self.read_key.map(|key| format!("read={}", key.to_hex())));
        let separator = if parameters.is_empty() { "" } else { "?" };
        write!(f, "feedmesh://{}{separator}{}", self.key, parameters.join("&"))
    }
}

serde_as_text!(Link);

impl FromStr for FeedRef {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let text = text.trim();
        let is_prefix =
            text.len() <= MAX_PREFIX && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        if is_prefix && !text.is_empty() {
            return Ok(Self::to(Target::Name(text.to_owned())));
        }
        if text.contains("://") || resembles_key(text.split('?').next().unwrap_or(text)) {
            return text.parse::<Link>().map(Self::from);
        }
        check_name(text)?;
        Ok(Self::to(Target::Name(text.to_owned())))
    }
}

impl From<Link> for FeedRef {
    fn from(link: Link) -> Self {
        Self { target: Target::Key(link.key), peers: link.peers, read_key: link.read_key }
    }
}

impl From<Key> for FeedRef {
    fn from(key: Key) -> Self {
        Self::to(Target::Key(key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_key_names_the_same_feed() {
        let key = crate::merkle::tests::secret().key();
        let upper = key.to_string().to_uppercase();
        for text in [
            format!(" {upper}\n"),
            format!("dat://{key}/"),
            format!("HYPER://{key}"),
            format!("feedmesh://{key}?x=1"),
        ] {
            assert_eq!(text.parse(), Ok(FeedRef::from(key)));
        }
        let link: Link =
            format!("feedmesh://{key}/?peer=%5B::1%5D:9&peer={key}@a").parse().unwrap();
        assert_eq!(link.to_string(), format!("feedmesh://{key}?peer=[::1]:9&peer={key}@a:7733"));
    }

    #[test]
    fn a_relay_belongs_to_the_peers_before_it_and_is_kept_in_json() {
        let id = crate::merkle::tests::secret().key();
        for query in [
            format!("peer=a:1&peer=b:2&via={id}@r:3&via={id}@s:4&peer=mirror:5"),
            format!("via={id}@r:3&via={id}@s:4&peer=mirror:5"),
        ] {
            let text = format!("feedmesh://{id}?{query}");
            let link: Link = text.parse().unwrap();
            assert_eq!(link.to_string(), text);
            let (node, mirror): (Vec<_>, Vec<_>) =
                link.peers.iter().partition(|it| it.id.is_some());
            assert_eq!(mirror, [&"mirror:5".parse().unwrap()]);
            assert!(node.iter().all(|peer| peer.relays().len() == 2));

            let json = serde_json::to_string(&FeedRef::from(link.clone())).unwrap();
            let read: FeedRef = serde_json::from_str(&json).unwrap();
            assert_eq!(Link::new(id, read.peers).to_string(), text);
        }
        let error = format!("feedmesh://{id}?via=r:3").parse::<Link>().unwrap_err();
        assert!(error.to_string().contains("via=ID@HOST:PORT"));
    }

    #[test]
    fn a_mistyped_key_is_not_taken_for_a_name() {
        let key = crate::merkle::tests::secret().key().to_string();
        let error = |text: String| text.parse::<FeedRef>().unwrap_err().to_string();
        assert!(error(key[1..].into()).contains("63 hex digits"));
        assert!(error(format!("O{}", &key[1..])).contains("'O' is not a hex digit"));
        assert!("journal/été 2".parse::<FeedRef>().is_ok());
    }
}
