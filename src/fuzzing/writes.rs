//! The body of a write, and the durations and times that requests carry.

use std::cmp::Ordering;

use crate::model::{Time, Value, format_duration, parse_duration};
use crate::north::write_body::{MAX_BODY_SIZE, MAX_KEY_LENGTH, WriteBody};

const NOW: Time = Time(1_767_607_200_120);

fn value_of(body: &[u8]) -> Option<Value> {
    WriteBody::parse(body).value.ok()
}

pub fn check(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    if let Some(value) = value_of(input) {
        assert!(value.as_f64().is_none_or(f64::is_finite));
        if let Ok(whole) = text.parse::<i64>() {
            assert_eq!(value, Value::Int(whole));
        }
        let body = format!("{{\"value\":{}}}", serde_json::to_string(&value).unwrap());
        if body.len() <= MAX_BODY_SIZE {
            let again = value_of(body.as_bytes()).unwrap();
            assert!(
                again == value || again.compare(&value) == Some(Ordering::Equal),
                "{value:?} became {again:?}"
            );
        }
    }
    let body = WriteBody::parse(input);
    assert!(body.id.is_none_or(|id| (1..=MAX_KEY_LENGTH).contains(&id.len())));
    if let Some(time) = body.time {
        assert_eq!(
            WriteBody::parse(format!("{{\"value\":1,\"time\":\"{time}\"}}").as_bytes()).time,
            Some(time)
        );
    }
    if let Ok(duration) = parse_duration(&text) {
        assert_eq!(
            parse_duration(&format_duration(duration)).unwrap().as_millis(),
            duration.as_millis()
        );
    }
    if let Ok(time) = Time::parse(&text, NOW) {
        // Text that starts with a minus sign means a time before now, so years before 0 are only ever written.
        assert!(time.0 < 0 || Time::parse(&time.to_string(), NOW) == Ok(time));
        assert_eq!(
            serde_json::from_str::<Time>(&serde_json::to_string(&time).unwrap()).unwrap(),
            time
        );
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        "180",
        "-2.5e3",
        "True",
        "\"auto\"",
        "100.000000000000000001",
        r#"{"value": 18446744073709551615, "ttl": 1.5}"#,
        r#"{"value": "auto", "ttl": "1h30m"}"#,
        r#"{"value": true, "id": "start-17", "time": "2026-01-05T10:00:00Z"}"#,
        "1d2h3min4.5s6ms",
        "-15m",
        "2026-01-05T11:00:00.120+01:00",
    ];
    seeds.map(Vec::from).to_vec()
}
