//! Whether each value that the gateway called good was one that the instrument held.

use std::collections::HashMap;

use serde_json::Value;

use super::LAG;
use super::plant::{COPIES, FOLLOWERS};

/// How far the gateway's clock and ours may seem to differ, in seconds.
const SKEW: f64 = 0.25;

/// A value shown as good, with the time that the gateway gave it.
#[derive(Debug)]
pub struct Observation {
    pub tag: String,
    pub value: Value,
    pub time: f64,
}

/// What each tag that changes has held, and since when. `None` is a broken sensor.
#[derive(Default)]
pub struct Truth(HashMap<String, Vec<(f64, Option<f64>)>>);

impl Truth {
    pub fn note(&mut self, tag: &str, time: f64, value: Option<f64>) {
        self.0.entry(tag.to_owned()).or_default().push((time, value));
    }

    pub fn latest(&self, tag: &str) -> Option<f64> {
        self.0[tag].last()?.1
    }

    pub fn lies(&self, observations: &[Observation]) -> Vec<String> {
        let mut constants = HashMap::new();
        let mut lies = Vec::new();
        for seen in observations
            .iter()
            .filter(|seen| !FOLLOWERS.contains(&seen.tag.as_str()))
        {
            let original = COPIES
                .iter()
                .find(|(copy, _)| *copy == seen.tag)
                .map_or(&*seen.tag, |(_, tag)| tag);
            if let Some(changes) = self.0.get(original) {
                let until = |time| changes.partition_point(|&(since, _)| since <= time);
                let held = &changes[until(seen.time - LAG).saturating_sub(1)..until(seen.time + SKEW)];
                if !held
                    .iter()
                    .any(|&(_, value)| value.is_some() && value == seen.value.as_f64())
                {
                    lies.push(format!("{seen:?} was shown as good, but the instrument held {held:?}"));
                }
            } else if let Some(before) = constants
                .insert(&seen.tag, &seen.value)
                .filter(|&old| *old != seen.value)
            {
                lies.push(format!(
                    "{seen:?} was shown as good, and so was {before}, but the tag never changed"
                ));
            }
        }
        lies
    }
}

#[test]
fn a_value_is_true_only_while_the_instrument_holds_it() {
    let mut truth = Truth::default();
    for (time, value) in [(0.0, Some(1.0)), (10.0, Some(2.0)), (20.0, None)] {
        truth.note("a/moving", time, value);
    }
    let seen = |tag: &str, value: i32, time| Observation {
        tag: tag.into(),
        value: value.into(),
        time,
    };
    assert!(
        truth
            .lies(&[seen("a/moving", 1, 10.5), seen("a/moving", 2, 10.5)])
            .is_empty()
    );
    assert_eq!(
        truth
            .lies(&[
                seen("a/moving", 2, 5.0),
                seen("a/moving", 1, 19.0),
                seen("a/moving", 2, 30.0)
            ])
            .len(),
        3
    );
    assert_eq!(
        truth
            .lies(&[
                seen("a/still", 1, 1.0),
                seen("a/still", 1, 2.0),
                seen("a/still", 2, 3.0)
            ])
            .len(),
        1
    );
}
