//! What has changed since the last report, and whether a write of ours caused it.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use super::Trigger;
use crate::model::{Quality, Reading, TagIndex, TagReading, TagReport};
use crate::profile::{Origin, Profile};

#[derive(Default)]
pub struct Changes {
    /// A tag may be here twice.
    evaluated: Vec<Evaluated>,
    /// Alarms that the next report lists first, although they may have ended since.
    raised_alarms: Vec<TagReading>,
    /// Tags whose unit or limits may have changed.
    metas: BTreeSet<TagIndex>,
    /// Tags that the write in progress may change.
    expected_during_write: BTreeSet<TagIndex>,
    /// Tags that a write may have changed, and that have not been read since.
    expected_until_read: BTreeSet<TagIndex>,
}

struct Evaluated {
    tag: TagIndex,
    trigger: Trigger,
}

impl Changes {
    pub fn note_reading(&mut self, tag: TagIndex, trigger: Trigger) {
        self.evaluated.push(Evaluated { tag, trigger });
    }

    /// All `count` tags have lost their readings.
    pub fn note_reset(&mut self, count: usize) {
        self.evaluated = (0..count)
            .map(|tag| Evaluated {
                tag,
                trigger: Trigger::Indirect,
            })
            .collect();
    }

    pub fn note_metas(&mut self, tags: &[TagIndex]) {
        self.metas.extend(tags);
    }

    /// Puts an alarm's `reading` into the next report, even if another reading replaces it before then.
    pub fn note_alarm(&mut self, tag: TagIndex, reading: Reading) {
        self.raised_alarms.push(TagReading {
            tag,
            reading,
            answered: true,
            ours: false,
        });
    }

    /// A write may change these tags, and all that depend on them.
    pub fn expect(&mut self, profile: &Profile, mut tags: Vec<TagIndex>) {
        let mut affected = BTreeSet::new();
        while let Some(tag) = tags.pop() {
            if affected.insert(tag) {
                tags.extend(profile.dependents(tag));
            }
        }
        self.expected_during_write.extend(&affected);
        self.expected_until_read.extend(affected);
    }

    pub fn end_write(&mut self) {
        self.expected_during_write.clear();
    }

    /// Whether a write of ours would explain a change of this tag.
    pub fn is_expected(&self, tag: TagIndex) -> bool {
        self.expected_during_write.contains(&tag) || self.expected_until_read.contains(&tag)
    }

    pub fn report(&mut self, profile: &Profile, readings: &Vec<Reading>) -> TagReport {
        let mut report = TagReport {
            readings: self.take_readings(profile, readings),
            metas: Vec::new(),
        };
        for index in std::mem::take(&mut self.metas) {
            let tag = profile.tag(index);
            let meta = profile.meta(index, readings);
            let unit_known = tag
                .wire()
                .is_some_and(|wire| tag.convert(wire, 0, readings) != Err(Quality::Unread));
            if meta.settled || unit_known {
                report.metas.push((index, Arc::new(meta)));
            }
        }
        report
    }

    fn take_readings(&mut self, profile: &Profile, readings: &[Reading]) -> Vec<TagReading> {
        let mut evaluated = std::mem::take(&mut self.evaluated);
        evaluated.sort_unstable_by_key(|entry| (entry.tag, Reverse(entry.trigger)));
        evaluated.dedup_by_key(|entry| entry.tag);
        let mut reported = std::mem::take(&mut self.raised_alarms);
        reported.reserve(evaluated.len());
        for Evaluated { tag, trigger } in evaluated {
            if matches!(profile.tag(tag).origin, Origin::Limit(_) | Origin::Command) {
                continue;
            }
            let reading = readings[tag].clone();
            let answered = trigger == Trigger::Answer;
            let ours = self.is_expected(tag);
            if ours && answered && reading.is_ok() {
                self.expected_until_read.remove(&tag);
            }
            reported.push(TagReading {
                tag,
                reading,
                answered,
                ours,
            });
        }
        reported
    }
}
