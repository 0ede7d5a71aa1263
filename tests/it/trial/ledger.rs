//! Whether the audit trail, the client and the instruments tell one story of each write.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{LAG, seconds_at};

/// What the client asked. Times are in seconds.
#[derive(Clone, Debug)]
pub struct Submission {
    pub tag: String,
    /// `None` for a command.
    pub value: Option<i32>,
    pub ttl: f64,
    pub asked: f64,
    pub answered: f64,
    /// `None` if it was refused.
    pub id: Option<i64>,
}

/// What an instrument received.
#[derive(Clone, Debug)]
pub struct Delivery {
    pub tag: String,
    pub value: Option<f64>,
    pub time: f64,
}

/// Every disagreement. The submissions and each tag's deliveries are in order of time; `trail` is by id.
pub fn audit(submissions: &[Submission], deliveries: &[Delivery], trail: &BTreeMap<i64, Value>) -> Vec<String> {
    let mut faults = Vec::new();
    let mut arrivals = vec![Vec::new(); submissions.len()];
    let mut newest = BTreeMap::new();
    for delivery in deliveries {
        let is_cause = |asked: &Submission| {
            asked.tag == delivery.tag && asked.value.map(f64::from) == delivery.value && asked.asked <= delivery.time
        };
        let Some(cause) = submissions.iter().rposition(is_cause) else {
            faults.push(format!("nobody asked for {delivery:?}"));
            continue;
        };
        arrivals[cause].push(delivery.time);
        if newest.insert(&delivery.tag, cause) > Some(cause) {
            faults.push(format!("{delivery:?} overwrote a newer value"));
        }
    }

    let mut unclaimed = trail.clone();
    for (index, (asked, arrivals)) in submissions.iter().zip(&arrivals).enumerate() {
        let record = asked.id.and_then(|id| unclaimed.remove(&id));
        let has_successor = || {
            submissions[index + 1..]
                .iter()
                .any(|next| next.tag == asked.tag && next.id.is_some())
        };
        let fault = match &record {
            Some(record) => disagreement(asked, record, arrivals, has_successor),
            None if asked.id.is_some() => Some("has no record of its own"),
            None => (!arrivals.is_empty()).then_some("was refused, yet arrived"),
        };
        let record = record.unwrap_or_default();
        faults.extend(fault.map(|fault| format!("a write {fault}: {asked:?}, arrived at {arrivals:?}, {record}")));
    }
    let strays = unclaimed.values().filter(|record| record["state"] != "rejected");
    faults.extend(strays.map(|record| format!("the client never heard of {record}")));
    faults
}

/// The instruments take every write, so a read-back always finds one that arrived: even a value never comes twice.
fn disagreement(
    asked: &Submission,
    record: &Value,
    arrivals: &[f64],
    has_successor: impl Fn() -> bool,
) -> Option<&'static str> {
    let (is_command, has_arrived) = (asked.value.is_none(), !arrivals.is_empty());
    let lifetime = || seconds_at(&record["finished"]) - seconds_at(&record["created"]);
    Some(match record["state"].as_str().unwrap() {
        _ if record["value"] != asked.value.map_or(true.into(), Value::from) => "is recorded with another value",
        _ if arrivals.len() > 1 => "arrived more than once",
        _ if arrivals.iter().any(|&time| time > asked.answered + asked.ttl + LAG) => "arrived after its ttl",
        "queued" | "sent" => "never ended",
        "confirmed" if !has_arrived && record["previous"] != record["value"] => "is confirmed, but never arrived",
        "acknowledged" if !has_arrived => "is acknowledged, but never arrived",
        "failed" | "expired" | "superseded" | "cancelled" if has_arrived => "arrived, against its record",
        "expired" if lifetime() < asked.ttl - 0.05 => "expired early",
        "superseded" if is_command || !has_successor() => "was superseded by nothing",
        "cancelled" if !is_command => "was dropped",
        _ => return None,
    })
}

#[test]
fn the_audit_notices_each_kind_of_fault() {
    let faults = |value: Option<i32>, state: &str, times: &[f64]| {
        let asked = Submission {
            tag: "a/b".into(),
            value,
            ttl: 5.0,
            asked: 1.0,
            answered: 1.1,
            id: Some(7),
        };
        let arrive = |&time| Delivery {
            tag: "a/b".into(),
            value: value.map(f64::from),
            time,
        };
        let (created, finished) = ("2026-01-05T10:00:00.000Z", "2026-01-05T10:00:01.000Z");
        let value = value.map_or(true.into(), Value::from);
        let record = serde_json::json!({ "value": value, "state": state, "created": created, "finished": finished });
        audit(
            &[asked],
            &times.iter().map(arrive).collect::<Vec<_>>(),
            &[(7, record)].into(),
        )
        .concat()
    };
    assert_eq!(faults(Some(3), "confirmed", &[2.0]) + &faults(None, "unknown", &[]), "");
    for (value, state, times, fault) in [
        (None, "acknowledged", &[2.0, 3.0][..], "more than once"),
        (None, "acknowledged", &[], "never arrived"),
        (None, "unknown", &[0.5], "nobody asked"),
        (None, "unknown", &[60.0], "after its ttl"),
        (Some(3), "confirmed", &[], "never arrived"),
        (Some(3), "expired", &[2.0], "against its record"),
        (Some(3), "expired", &[], "expired early"),
        (Some(3), "superseded", &[], "by nothing"),
        (Some(3), "cancelled", &[], "dropped"),
        (Some(3), "sent", &[2.0], "never ended"),
    ] {
        assert!(faults(value, state, times).contains(fault), "{state} {times:?}");
    }
}
