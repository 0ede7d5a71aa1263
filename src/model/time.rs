//! Wall-clock stamps, and durations as users write them.

use std::fmt;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use serde::{Deserialize, Serialize, de};
use utoipa::openapi::RefOr;
use utoipa::openapi::schema::{KnownFormat, ObjectBuilder, Schema, SchemaFormat, Type};

/// Milliseconds since 1970 on the wall clock. Use it for timestamps, never to measure time: it may jump either way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(pub i64);

/// One instant on both clocks. Code that is given one does not read a clock itself.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    pub instant: Instant,
    pub time: Time,
}

impl Moment {
    pub fn now() -> Self {
        Self {
            instant: super::instant_now(),
            time: Time::now(),
        }
    }
}

impl Time {
    pub fn now() -> Self {
        Self(SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, millis))
    }

    pub fn minus(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }

    /// Reads RFC 3339, epoch milliseconds, `now`, or a time before now such as `-15m`.
    pub fn parse(text: &str, now: Self) -> Result<Self, String> {
        let text = text.trim();
        let time = if text == "now" {
            Some(now)
        } else if let Some(ago) = text.strip_prefix('-') {
            parse_duration(ago).ok().map(|ago| Self(now.minus(ago).0.max(0)))
        } else if let Ok(epoch) = text.parse() {
            Some(Self(epoch))
        } else {
            // An offset's "+" turns into a blank when a URL is typed without escaping it.
            let stamp = text.parse().or_else(|_| text.replace(' ', "+").parse());
            stamp.ok().map(|stamp: Timestamp| Self(stamp.as_millisecond()))
        };
        time.filter(|time| Timestamp::from_millisecond(time.0).is_ok())
            .ok_or_else(|| {
                format!("{text:?} is not a time; write 2026-01-05T10:00:00Z, milliseconds since 1970, or -15m")
            })
    }

    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).unwrap_or(if self.0 < 0 { Timestamp::MIN } else { Timestamp::MAX })
    }
}

fn millis(duration: Duration) -> i64 {
    duration.as_millis().try_into().unwrap_or(i64::MAX)
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.timestamp())
    }
}

impl Serialize for Time {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stamp: Timestamp = String::deserialize(deserializer)?.parse().map_err(de::Error::custom)?;
        Ok(Self(stamp.as_millisecond()))
    }
}

impl utoipa::PartialSchema for Time {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new()
            .schema_type(Type::String)
            .format(Some(SchemaFormat::KnownFormat(KnownFormat::DateTime)))
            .description(Some("RFC 3339, in UTC, with milliseconds."))
            .into()
    }
}

impl utoipa::ToSchema for Time {}

const DAY: u64 = 86_400_000;
const UNITS: [(&str, u64); 5] = [("d", DAY), ("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)];

/// Far beyond any use, and small enough to add to any instant.
const MAX_DURATION: Duration = Duration::from_millis(36_500 * DAY);

/// Reads `500ms`, `1.5s`, `1h30m`, `90d` or `0`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let unreadable =
        || format!("{text:?} is not a duration; write a number and a unit, as in 500ms, 5s, 10m, 2h or 90d");
    let mut rest = text.trim();
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut total = 0.0;
    loop {
        let (number, tail) = rest.split_at(
            rest.find(|c: char| !c.is_ascii_digit() && c != '.')
                .ok_or_else(unreadable)?,
        );
        let (unit, tail) = tail.split_at(tail.find(|c: char| c.is_ascii_digit()).unwrap_or(tail.len()));
        let unit = if unit.trim() == "min" { "m" } else { unit.trim() };
        let (_, millis) = UNITS.iter().find(|(name, _)| *name == unit).ok_or_else(unreadable)?;
        total += number.parse::<f64>().map_err(|_| unreadable())? * *millis as f64;
        rest = tail;
        if rest.is_empty() {
            let duration = Duration::from_micros((total * 1000.0).round() as u64);
            return if duration <= MAX_DURATION {
                Ok(duration)
            } else {
                Err(format!("{text:?} is longer than 100 years"))
            };
        }
    }
}

/// The shortest text that [`parse_duration`] reads back, to the millisecond.
pub fn format_duration(duration: Duration) -> String {
    let total = millis(duration).unsigned_abs();
    match UNITS
        .iter()
        .find(|(_, unit)| total >= *unit && total.is_multiple_of(*unit))
    {
        Some(("ms", _)) if total > 1000 => format!("{}s", total as f64 / 1000.0),
        Some((name, unit)) => format!("{}{name}", total / unit),
        None => "0s".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_read_and_written() {
        for (text, millis) in [
            ("0", 0),
            ("500ms", 500),
            ("1.5s", 1500),
            ("1h30m", 5_400_000),
            ("30d", 30 * DAY),
        ] {
            let duration = Duration::from_millis(millis);
            assert_eq!(parse_duration(text), Ok(duration));
            assert_eq!(parse_duration(&format_duration(duration)), Ok(duration));
        }
        for text in ["", "5", "-5s", "s", "1x", "1..2s", "5s3", "99999999999999999999d", "1é"] {
            assert!(parse_duration(text).is_err(), "{text:?}");
        }
    }

    #[test]
    fn times_are_read_in_every_form() {
        let now = Time(1_767_607_200_120);
        assert_eq!(now.to_string(), "2026-01-05T10:00:00.120Z");
        assert_eq!(Time(0).to_string(), "1970-01-01T00:00:00.000Z");
        for text in [
            "now",
            "1767607200120",
            "2026-01-05T11:00:00.120+01:00",
            "2026-01-05T11:00:00.120 01:00",
        ] {
            assert_eq!(Time::parse(text, now), Ok(now), "{text}");
        }
        assert_eq!(Time::parse("-15m", now), Ok(Time(now.0 - 900_000)));
        for text in ["", "yesterday", "2026-01-05", "9223372036854775807"] {
            assert!(Time::parse(text, now).is_err(), "{text:?}");
        }
    }
}
