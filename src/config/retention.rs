//! How much of a log a copy keeps.

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::error::{Error, ErrorKind, Result};

/// Anything smaller is more likely a number that lacks its unit.
const LEAST_SIZE: u64 = 64 << 10;
const LEAST_AGE: Duration = Duration::from_secs(1);

/// When the oldest blocks of a log expire. The default keeps everything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Retention {
    /// Blocks expire this long after they were appended. In JSON this is a number of seconds.
    #[serde(serialize_with = "write_seconds", deserialize_with = "read_seconds")]
    pub age: Option<Duration>,
    /// Blocks expire when the feed's files take more disk space than this.
    pub size: Option<u64>,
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
    #[serde(default)]
    replicas: usize,
}

impl Retention {
    /// Whether anything ever expires.
    pub fn is_limited(&self) -> bool {
        self.age.is_some() || self.size.is_some()
    }

    pub(crate) fn check(&self) -> Result<()> {
        let problem = if self.age.is_some_and(|age| age < LEAST_AGE) {
            "the age to keep must be at least 1s"
        } else if self.size.is_some_and(|size| size < LEAST_SIZE) {
            "the size to keep must be at least 64KiB"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorKind::InvalidInput, problem))
    }
}

impl fmt::Display for Retention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (age, size) = (self.age.map(humantime::format_duration), self.size.map(ByteSize));
        match (age, size) {
            (None, None) => f.write_str("everything"),
            (Some(age), None) => write!(f, "the last {age}"),
            (None, Some(size)) => write!(f, "the last {size}"),
            (Some(age), Some(size)) => write!(f, "the last {age}, within {size}"),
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
    let Table { age, size, replicas } = Table::deserialize(deserializer)?;
    let retention = Retention { age, size, replicas };
    retention.check().map(|()| Some(retention)).map_err(de::Error::custom)
}

fn write_seconds<S: Serializer>(age: &Option<Duration>, serializer: S) -> Result<S::Ok, S::Error> {
    age.map(|age| age.as_secs()).serialize(serializer)
}

fn read_seconds<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    Ok(Option::deserialize(deserializer)?.map(Duration::from_secs))
}
