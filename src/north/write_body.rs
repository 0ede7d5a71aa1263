//! The body of a write, as HTTP and MQTT clients send it.

use std::time::Duration;

use jiff::Timestamp;
use rust_decimal::Decimal;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::model::RejectionKind::Invalid;
use crate::model::{Time, Value, WriteRejection, parse_duration};

/// In bytes.
pub const MAX_BODY_SIZE: usize = 1024;
pub const MAX_KEY_LENGTH: usize = 255;

/// What a body asks for.
#[derive(Debug, PartialEq)]
pub struct WriteBody {
    /// An error here may be about any part of the body.
    pub value: Result<Value, WriteRejection>,
    pub ttl: Option<Duration>,
    /// Known even if the rest is rejected, so that the rejection can name it.
    pub id: Option<String>,
    pub time: Option<Time>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Object<'a> {
    #[serde(borrow)]
    value: &'a RawValue,
    ttl: Option<Value>,
    id: Option<Value>,
    time: Option<Value>,
}

impl WriteBody {
    /// Reads a bare value, or `{"value": …}` with any of `ttl`, `id` and `time`.
    pub fn parse(body: &[u8]) -> Self {
        #[derive(Deserialize)]
        struct OnlyId {
            id: Value,
        }

        Self::try_parse(body).unwrap_or_else(|rejection| {
            let only_id = Some(body).filter(|body| body.len() <= MAX_BODY_SIZE && body.trim_ascii().starts_with(b"{"));
            let only_id = only_id.and_then(|body| serde_json::from_slice::<OnlyId>(body).ok());
            Self {
                id: only_id.and_then(|only| id(&only.id).ok()),
                ..Self::of(Err(rejection))
            }
        })
    }

    pub fn too_long() -> Self {
        Self::of(Err(too_long()))
    }

    fn of(value: Result<Value, WriteRejection>) -> Self {
        Self {
            value,
            ttl: None,
            id: None,
            time: None,
        }
    }

    fn try_parse(body: &[u8]) -> Result<Self, WriteRejection> {
        if body.len() > MAX_BODY_SIZE {
            return Err(too_long());
        }
        let text = std::str::from_utf8(body).map_err(|_| Invalid.because("the body is not UTF-8 text"))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        if !text.starts_with('{') {
            return Ok(Self::of(bare_value(text)));
        }
        let object: Object = serde_json::from_str(text)
            .map_err(|error| Invalid.because(format!("the body is not of the form {{\"value\": 180}}: {error}")))?;
        let ttl = object.ttl.map(|ttl| {
            if ttl.as_f64().is_some() {
                format!("{ttl}s")
            } else {
                ttl.to_string()
            }
        });
        Ok(Self {
            value: bare_value(object.value.get()),
            ttl: ttl.as_deref().map(parse_ttl).transpose()?,
            id: object.id.as_ref().map(id).transpose()?,
            time: object.time.as_ref().map(time).transpose()?,
        })
    }
}

fn too_long() -> WriteRejection {
    Invalid.because(format!("the body is longer than {MAX_BODY_SIZE} bytes; send one value"))
}

pub fn parse_ttl(text: &str) -> Result<Duration, WriteRejection> {
    parse_duration(text).map_err(|cause| Invalid.because(format!("ttl: {cause}")))
}

fn id(id: &Value) -> Result<String, WriteRejection> {
    match id {
        Value::Text(text) if (1..=MAX_KEY_LENGTH).contains(&text.len()) => Ok(text.to_string()),
        Value::Int(_) | Value::Uint(_) => Ok(id.to_string()),
        _ => Err(Invalid.because(format!(
            "id takes a text of 1 to {MAX_KEY_LENGTH} bytes, or a whole number"
        ))),
    }
}

/// Relative times such as `now` or `-5s` are not accepted, since a replayed message would look new.
fn time(time: &Value) -> Result<Time, WriteRejection> {
    let stamp = match time {
        Value::Text(text) => text
            .parse()
            .ok()
            .or_else(|| Timestamp::from_millisecond(text.parse().ok()?).ok()),
        number => number
            .as_f64()
            .and_then(|millis| Timestamp::from_millisecond(millis as i64).ok()),
    };
    stamp.map(|stamp| Time(stamp.as_millisecond())).ok_or_else(|| {
        Invalid.because("time takes RFC 3339 with an offset, such as 2026-01-05T10:00:00Z, or milliseconds since 1970")
    })
}

fn bare_value(text: &str) -> Result<Value, WriteRejection> {
    if text.is_empty() || text == "null" {
        return Err(Invalid.because("there is no value; send one such as 180, true or auto"));
    }
    if let Ok(state) = text.to_ascii_lowercase().parse() {
        return Ok(Value::Bool(state));
    }
    let Some(number) = Value::parse_number(text) else {
        let quoted: Option<String> = serde_json::from_str(text).ok();
        return Ok(Value::text(quoted.as_deref().unwrap_or(text).trim()));
    };
    // A float cannot tell 100.000000000000000001 from 100, and nothing is rounded.
    let fraction = text
        .split_once('.')
        .is_some_and(|(_, digits)| digits.bytes().all(|digit| digit.is_ascii_digit()))
        && Decimal::from_str_exact(text)
            .ok()
            .is_none_or(|exact| !exact.is_integer());
    if fraction && !matches!(number, Value::Float(_)) && !text.trim_end_matches('0').ends_with('.') {
        return Err(Invalid.because(format!("{text} has more digits than any instrument holds")));
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(body: &str) -> WriteBody {
        WriteBody::parse(body.as_bytes())
    }

    #[test]
    fn a_value_is_read_bare_or_from_json() {
        for (body, value) in [
            (" 180\n", Value::Int(180)),
            ("13.0", Value::Int(13)),
            ("13.000000000000000000000000000000000", Value::Int(13)),
            ("{\"value\": -2.5}", Value::Float(-2.5)),
            ("{\"value\": 18446744073709551615}", Value::Uint(u64::MAX)),
            ("{\"value\": 9007199254740993.0}", Value::Int(9_007_199_254_740_993)),
            ("True", Value::Bool(true)),
            ("auto", Value::text("auto")),
            ("\"auto\"", Value::text("auto")),
            ("{\"value\": \"auto\"}", Value::text("auto")),
            ("nan", Value::text("nan")),
        ] {
            assert_eq!(parse(body), WriteBody::of(Ok(value)), "{body}");
        }
    }

    #[test]
    fn ttl_id_and_time_are_read_in_each_form() {
        let expected = WriteBody {
            value: Ok(Value::Int(1)),
            ttl: Some(Duration::from_millis(1500)),
            id: Some("17".to_owned()),
            time: Some(Time(1_767_607_200_120)),
        };
        for body in [
            r#"{"value": 1, "ttl": "1.5s", "id": "17", "time": "2026-01-05T11:00:00.120+01:00"}"#,
            r#"{"value": 1, "ttl": 1.5, "id": 17, "time": 1767607200120}"#,
            r#"{"value": 1, "ttl": 1.5, "id": 17, "time": 1767607200120.4}"#,
        ] {
            assert_eq!(parse(body), expected, "{body}");
        }
    }

    #[test]
    fn a_refused_body_keeps_its_id() {
        for rest in [
            r#""valeu": 1"#,
            r#""value": null"#,
            r#""value": 1, "time": "now""#,
            r#""value": 1, "time": 1e99"#,
        ] {
            let body = parse(&format!(r#"{{"id": "a", {rest}}}"#));
            assert_eq!((body.value.is_err(), body.id.as_deref()), (true, Some("a")), "{rest}");
        }
    }

    #[test]
    fn what_is_no_value_is_refused() {
        let long = "1".repeat(2000);
        for body in [
            "",
            " ",
            "{}",
            "{\"value\": null}",
            "{\"valeu\": 1}",
            "{\"value\": 1, \"value\": 2}",
            "{\"value\": 1, \"ttl\": -1}",
            "100.000000000000000001",
            &long,
        ] {
            assert_eq!(parse(body).value.unwrap_err().kind, Invalid, "{body}");
        }
    }
}
