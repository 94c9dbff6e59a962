//! Durations and times, as people write them in arguments.

use std::time::{Duration, SystemTime};

use jiff::civil::{DateTime, Time};
use jiff::{Timestamp, ZonedDateTime};

/// A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration, String> {
    let seconds =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds
        .or_else(|| humantime::parse_duration(text).ok())
        .ok_or_else(|| "use a duration such as 500ms, 30s or 5m".into())
}

/// For where a number without its unit would delete data.
pub fn age(text: &str) -> Result<Duration, String> {
    humantime::parse_duration(text).map_err(|_| "use a duration with its unit, such as 7d".into())
}

pub fn time(text: &str) -> Result<SystemTime, String> {
    let time = time_from(&ZonedDateTime::now(), text.trim()).ok_or(
        "use 2026-03-01T10:00:00Z, a local \"2026-03-01 10:00\" or 10:00, @SECONDS since 1970, or a duration ago such as 15m",
    )?;
    SystemTime::try_from(time.max(Timestamp::UNIX_EPOCH)).map_err(|error| error.to_string())
}

fn time_from(now: &ZonedDateTime, text: &str) -> Option<Timestamp> {
    // A bare number may be meant as an hour, a year, or the seconds since 1970.
    if text != "0" && text.parse::<f64>().is_ok() {
        return None;
    }
    if let Some(seconds) = text.strip_prefix('@') {
        return Timestamp::from_second(seconds.parse().ok()?).ok();
    }
    if let Ok(ago) = duration(text.strip_suffix(" ago").unwrap_or(text)) {
        return Some(now.timestamp().checked_sub(ago).unwrap_or(Timestamp::MIN));
    }
    let local = match text {
        "now" => return Some(now.timestamp()),
        "today" => now.date().into(),
        "yesterday" => now.date().yesterday().ok()?.into(),
        _ if let Ok(time) = text.parse::<Timestamp>() => return Some(time),
        _ if let Ok(local) = text.parse::<DateTime>() => local,
        // An hour may have one digit, and a time of day has no zone but the local one.
        _ if text.contains(['+', '-', 'Z', 'z']) => return None,
        _ => {
            let padding = if text.find(':')? == 1 { "0" } else { "" };
            now.date().to_datetime(format!("{padding}{text}").parse::<Time>().ok()?)
        }
    };
    Some(local.to_zoned_datetime(now.time_zone().clone()).ok()?.timestamp())
}

#[cfg(test)]
mod tests {
    use jiff::tz::{TimeZone, offset};

    use super::*;

    #[test]
    fn times_are_absolute_local_or_ago() {
        let now: Timestamp = "2026-03-01T12:30:00Z".parse().unwrap();
        let now = now.to_zoned_datetime(TimeZone::fixed(offset(2)));
        for (text, expected) in [
            ("2026-02-01T10:00:00Z", "2026-02-01T10:00:00Z"),
            ("2026-02-01 10:00:00.5-01:00", "2026-02-01T11:00:00.5Z"),
            ("2026-02-01 10:00", "2026-02-01T08:00:00Z"),
            ("2026-02-01", "2026-01-31T22:00:00Z"),
            ("10:00", "2026-03-01T08:00:00Z"),
            ("9:05:30", "2026-03-01T07:05:30Z"),
            ("yesterday", "2026-02-27T22:00:00Z"),
            ("15m", "2026-03-01T12:15:00Z"),
            ("2 hours ago", "2026-03-01T10:30:00Z"),
            ("90s", "2026-03-01T12:28:30Z"),
            ("@86400", "1970-01-02T00:00:00Z"),
        ] {
            assert_eq!(time_from(&now, text), expected.parse().ok(), "{text}");
        }
        for text in
            ["", "1797716000", "25:00", "2026-02-30", "soon", "-5m", "10:00+05:00", "01/03/2026"]
        {
            assert_eq!(time_from(&now, text), None, "{text}");
        }
    }
}
