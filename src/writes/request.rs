//! A write as it arrives, and reading its body.

use std::time::Duration;

use rust_decimal::Decimal;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::model::RefusalKind::Invalid;
use crate::model::{Refusal, Value, parse_duration};

/// In bytes.
pub const LONGEST_BODY: usize = 1024;

/// A write as it arrives, unchecked.
#[derive(Clone, Debug)]
pub struct WriteRequest {
    pub device: String,
    pub tag: String,
    /// `http:<token name>`, `http` or `mqtt`.
    pub source: String,
    /// A bare value, or `{"value": …}` with an optional `"ttl"`.
    pub body: Vec<u8>,
    /// As the caller wrote it; it outranks the body's.
    pub ttl: Option<String>,
    pub idempotency_key: Option<String>,
    /// A refusal that the caller has already settled on, such as for a token that may only read. It is recorded too.
    pub barred: Option<Refusal>,
}

/// What a request asks for.
#[derive(Debug, PartialEq)]
pub struct Wish {
    pub value: Value,
    pub ttl: Option<Duration>,
}

impl WriteRequest {
    pub fn wish(&self) -> Result<Wish, Refusal> {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        struct Body<'a> {
            #[serde(borrow)]
            value: &'a RawValue,
            ttl: Option<Value>,
        }

        if self.body.len() > LONGEST_BODY {
            return Err(Invalid.because(format!("the body is longer than {LONGEST_BODY} bytes; send one value")));
        }
        let text = std::str::from_utf8(&self.body).map_err(|_| Invalid.because("the body is not UTF-8 text"))?;
        let text = text.trim_start_matches('\u{feff}').trim();
        let (value, ttl) = if text.starts_with('{') {
            let unreadable =
                |error| Invalid.because(format!("the body is not of the form {{\"value\": 180}}: {error}"));
            let body: Body = serde_json::from_str(text).map_err(unreadable)?;
            (body.value.get(), body.ttl)
        } else {
            (text, None)
        };
        let ttl = self
            .ttl
            .clone()
            .or(ttl.map(|ttl| if ttl.as_f64().is_some() { format!("{ttl}s") } else { ttl.to_string() }));
        let ttl = ttl
            .map(|ttl| parse_duration(&ttl))
            .transpose()
            .map_err(|cause| Invalid.because(format!("ttl: {cause}")))?;
        Ok(Wish { value: bare_value(value)?, ttl })
    }
}

fn bare_value(text: &str) -> Result<Value, Refusal> {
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
    let fraction = text.split_once('.').is_some_and(|(_, digits)| digits.bytes().all(|digit| digit.is_ascii_digit()))
        && Decimal::from_str_exact(text).ok().is_none_or(|exact| !exact.is_integer());
    if fraction && !matches!(number, Value::Float(_)) && !text.trim_end_matches('0').ends_with('.') {
        return Err(Invalid.because(format!("{text} has more digits than any instrument holds")));
    }
    Ok(number)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn wish(body: &str, ttl: Option<&str>) -> Result<Wish, Refusal> {
        let (device, tag, source) = ("d".to_owned(), "t".to_owned(), "http".to_owned());
        let ttl = ttl.map(str::to_owned);
        WriteRequest { device, tag, source, body: body.into(), ttl, idempotency_key: None, barred: None }.wish()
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
            assert_eq!(wish(body, None), Ok(Wish { value, ttl: None }), "{body}");
        }
    }

    #[test]
    fn the_query_s_ttl_outranks_the_body_s() {
        let ttl = |body, ttl| wish(body, ttl).unwrap().ttl.unwrap().as_millis();
        assert_eq!(ttl("{\"value\": 1, \"ttl\": \"2m\"}", None), 120_000);
        assert_eq!(ttl("{\"value\": 1, \"ttl\": 1.5}", None), 1500);
        assert_eq!(ttl("{\"value\": 1, \"ttl\": \"2m\"}", Some("3s")), 3000);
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
            assert_eq!(wish(body, None).unwrap_err().kind, Invalid, "{body}");
        }
    }
}
