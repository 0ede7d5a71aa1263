//! Which of a device's alarms are active, and the site's own alarm limits.

use std::collections::BTreeMap;
use std::time::Instant;

use crate::model::{EventKind, Quality, Reading, TagIndex, Time, Value};
use crate::profile::{Origin, Profile};

#[derive(Default)]
pub struct Alarms {
    /// Each active alarm, and since when. It stays here while its tag cannot be read, and across restarts.
    pub active: BTreeMap<TagIndex, Time>,
    /// Limits that the value has been beyond since then, but not yet for their whole delay.
    passed_since: BTreeMap<TagIndex, Instant>,
}

impl Alarms {
    /// Returns the event to make, if the alarm has changed.
    pub(super) fn set(&mut self, alarm: TagIndex, active: bool, time: Time) -> Option<EventKind> {
        match (active, self.active.contains_key(&alarm)) {
            (true, false) => {
                self.active.insert(alarm, time);
                Some(EventKind::AlarmRaised)
            }
            (false, true) => {
                self.active.remove(&alarm);
                Some(EventKind::AlarmCleared)
            }
            _ => None,
        }
    }

    /// The state of a limit's alarm tag, given a reading of the tag that it watches.
    pub(super) fn check_limit(
        &mut self,
        profile: &Profile,
        alarm: TagIndex,
        watched: &Reading,
        now: Instant,
    ) -> Reading {
        let number = match watched {
            Ok(value) => value.as_f64(),
            // Beyond what the input can measure is beyond any limit on that side.
            Err(Quality::OverRange) => Some(f64::INFINITY),
            Err(Quality::UnderRange) => Some(f64::NEG_INFINITY),
            Err(_) => None,
        };
        let (Origin::Limit(rule), Some(number)) = (&profile.tag(alarm).origin, number) else {
            self.passed_since.remove(&alarm);
            return watched.clone();
        };
        // Rounded, so that float noise cannot move a value that sits exactly on a limit.
        let excess = if rule.high {
            number - rule.limit
        } else {
            rule.limit - number
        };
        let beyond = |margin: f64| ((excess + margin) * 1e9).round() > 0.0;
        let active = if self.active.contains_key(&alarm) {
            self.passed_since.remove(&alarm);
            beyond(rule.hysteresis)
        } else if beyond(0.0) {
            now.duration_since(*self.passed_since.entry(alarm).or_insert(now)) >= rule.delay
        } else {
            self.passed_since.remove(&alarm);
            false
        };
        Ok(Value::Bool(active))
    }
}
