//! How much of a feed a copy keeps.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::error::{Error, ErrorKind, Result};

/// Anything smaller is more likely a number that lacks its unit.
const LEAST_SIZE: u64 = 64 << 10;
const LEAST_AGE: Duration = Duration::from_secs(1);

/// When the oldest blocks of a log expire, or the oldest versions of a map or a folder are pruned.
///
/// Each limit applies by itself. The newest version always stays. The default keeps everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Retention {
    /// Blocks expire this long after they were appended. In JSON this is a number of seconds.
    #[serde(serialize_with = "write_seconds", deserialize_with = "read_seconds")]
    pub age: Option<Duration>,
    /// Blocks expire when the feed's files take more disk space than this.
    pub size: Option<u64>,
    /// Only this many versions of a map or a folder are kept.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions: Option<u64>,
    /// No block expires before this many subscribers have had it on their disks.
    pub replicas: usize,
}

/// A `retain` table as it is written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, such as { age = \"7d\", size = \"10GB\" }")]
struct Table {
    #[serde(default, deserialize_with = "super::values::optional_duration")]
    age: Option<Duration>,
    #[serde(default, deserialize_with = "super::values::optional_size")]
    size: Option<u64>,
    versions: Option<u64>,
    #[serde(default)]
    replicas: usize,
}

impl Retention {
    /// Whether anything ever expires.
    pub fn is_limited(&self) -> bool {
        self.age.is_some() || self.size.is_some() || self.versions.is_some()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let problem = if self.age.is_some_and(|age| age < LEAST_AGE) {
            "the age to keep must be at least 1s"
        } else if self.size.is_some_and(|size| size < LEAST_SIZE) {
            "the size to keep must be at least 64KiB"
        } else if self.versions == Some(0) {
            "the number of versions to keep must be at least 1"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::InvalidInput, problem))
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let versions = self.versions.map(|count| match count {
            1 => "version".into(),
            _ => format!("{count} versions"),
        });
        let age = self.age.map(|age| humantime::format_duration(age).to_string());
        let size = self.size.map(|size| ByteSize(size).to_string());
        let limits: Vec<_> = [versions, age, size].into_iter().flatten().collect();
        match limits.split_first() {
            None => f.write_str("everything"),
            Some((only, [])) => write!(f, "the last {only}"),
            Some((first, others)) => write!(f, "the last {first}, within {}", others.join(" and ")),
        }?;
        match self.replicas {
            _ if !self.is_limited() => Ok(()),
            0 => Ok(()),
            1 => f.write_str(", and what no replica has stored yet"),
            count => write!(f, ", and what fewer than {count} replicas have stored"),
        }
    }
}

pub(super) fn table<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Retention>, D::Error> {
    let Table { age, size, versions, replicas } = Table::deserialize(deserializer)?;
    let retention = Retention { age, size, versions, replicas };
    retention.check().map(|()| Some(retention)).map_err(de::Error::custom)
}

fn write_seconds<S: Serializer>(age: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    age.map(|age| age.as_secs()).serialize(serializer)
}

fn read_seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    Ok(Option::deserialize(deserializer)?.map(Duration::from_secs))
}
