//! The payloads that carry values. Every value passes through here, so they are written straight into a buffer.

use std::io::Write;

use crate::model::{Reading, Time};

/// Replaces `out` with `{"time":…,"values":{…},"quality":{…}}`. Tag names hold nothing that JSON would escape.
pub fn values<'a>(out: &mut Vec<u8>, time: Time, tags: impl Iterator<Item = (&'a str, &'a Reading)> + Clone) {
    out.clear();
    // Writing to a `Vec` cannot fail.
    let _ = write!(out, r#"{{"time":"{time}","values":{{"#);
    let mut all_good = true;
    for (name, reading) in tags.clone() {
        all_good &= reading.is_ok();
        member(out, name, &reading.as_ref().ok());
    }
    close(out);
    out.extend_from_slice(br#","quality":{"#);
    if !all_good {
        tags.filter_map(|(name, reading)| Some((name, reading.as_ref().err()?)))
            .for_each(|(name, quality)| member(out, name, quality));
    }
    close(out);
    out.push(b'}');
}

/// Replaces `out` with the bare value, or with `null`: an empty message would leave subscribers with the old one.
pub fn bare(out: &mut Vec<u8>, reading: &Reading) {
    out.clear();
    let _ = match reading {
        Ok(value) => write!(out, "{value}"),
        Err(_) => write!(out, "null"),
    };
}

fn member(out: &mut Vec<u8>, name: &str, value: &impl serde::Serialize) {
    out.push(b'"');
    out.extend_from_slice(name.as_bytes());
    out.extend_from_slice(b"\":");
    let _ = serde_json::to_writer(&mut *out, value);
    out.push(b',');
}

fn close(out: &mut Vec<u8>) {
    out.pop_if(|last| *last == b',');
    out.push(b'}');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Quality, Value};

    fn text(tags: &[(&str, Reading)]) -> String {
        let mut out = b"left over".to_vec();
        values(&mut out, Time(120), tags.iter().map(|(name, reading)| (*name, reading)));
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn quality_lists_only_what_is_not_good() {
        let tags = [
            ("pv", Ok(Value::Float(23.4))),
            ("ch2.temperature", Err(Quality::SensorOpen)),
            ("total", Ok(Value::Uint(u64::MAX))),
            ("mode", Ok(Value::text("a\"b"))),
        ];
        let values = r#"{"pv":23.4,"ch2.temperature":null,"total":18446744073709551615,"mode":"a\"b"}"#;
        let quality = r#"{"ch2.temperature":"sensor_open"}"#;
        assert_eq!(
            text(&tags),
            format!(r#"{{"time":"1970-01-01T00:00:00.120Z","values":{values},"quality":{quality}}}"#)
        );
        assert_eq!(
            text(&[]),
            r#"{"time":"1970-01-01T00:00:00.120Z","values":{},"quality":{}}"#
        );
    }
}
