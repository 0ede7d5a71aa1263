//! From a bus's report to the live table, and from there to the notices of what has changed.

use std::sync::Arc;

use super::tag::TagChange;
use super::{Device, DeviceState, Notice, Plant, Update};
use crate::model::{Event, EventKind, Kind, Moment, Quality, Reading, TagIndex, TagReading, TagReport, Time, Value};

/// Collected while the device is locked, and announced after the lock is released.
pub struct Changes {
    time: Time,
    has_new_meta: bool,
    readings: Vec<(TagIndex, Reading)>,
    events: Vec<Event>,
}

impl Changes {
    pub fn apply(device: &Device, state: &mut DeviceState, report: TagReport, now: Moment) -> Self {
        let profile = device.profile();
        let readings = Vec::with_capacity(report.readings.len());
        let mut changes = Self {
            time: now.time,
            has_new_meta: false,
            readings,
            events: Vec::new(),
        };
        for (tag, meta) in report.metas {
            changes.has_new_meta |= state.tags[tag].update_meta(meta);
        }
        let mut alarms = Vec::new();
        for new in report.readings {
            for &limit in profile.alarm_limits(new.tag) {
                let reading = state.alarms.check_limit(profile, limit, &new.reading, now.instant);
                alarms.push(TagReading {
                    tag: limit,
                    reading,
                    ..new
                });
            }
            if profile.tag(new.tag).alarm {
                alarms.push(new);
            } else {
                changes.apply_one(device, state, new);
            }
        }
        // Alarms come last, so that their messages can name a cause from the same reply.
        for new in alarms {
            changes.apply_one(device, state, new);
        }
        changes
    }

    pub fn announce(self, device: &Arc<Device>, plant: &Plant) {
        if self.has_new_meta {
            plant.announce(&Notice::Meta(device.clone()));
        }
        if !self.readings.is_empty() {
            let update = Update {
                device: device.clone(),
                time: self.time,
                changes: self.readings,
            };
            plant.announce(&Notice::Update(Arc::new(update)));
        }
        for event in self.events {
            plant.announce(&Notice::Event(Arc::new(event)));
        }
    }

    fn apply_one(&mut self, device: &Device, state: &mut DeviceState, new: TagReading) {
        let change = state.tags[new.tag].update(&new.reading, new.answered, self.time);
        // Hidden tags make no events and no updates.
        let Some(tag) = device.tags().get(new.tag) else { return };
        if let Some((kind, message)) = self.event(device, state, &new, &change) {
            let (device, tag) = (device.config.id.clone(), Some(tag.name.clone()));
            self.events.push(Event {
                time: self.time,
                device,
                tag,
                kind,
                message,
            });
        }
        let number = || new.reading.as_ref().ok()?.as_f64();
        let is_news = match tag.deadband.and_then(|deadband| Some((deadband, number()?))) {
            None => change.has_new_quality || change.old_value.is_some(),
            Some((_, number)) if change.has_new_quality => {
                state.deadbands.restart(new.tag, number);
                true
            }
            // Whoever wrote a value expects to see it, however small the step.
            Some((deadband, number)) => state
                .deadbands
                .passes(new.tag, number, if new.ours { 0.0 } else { deadband }),
        };
        if is_news {
            self.readings.push((new.tag, new.reading));
        }
    }

    /// The kind and the message of the event that a reading makes, if any.
    fn event(
        &self,
        device: &Device,
        state: &mut DeviceState,
        new: &TagReading,
        change: &TagChange,
    ) -> Option<(EventKind, String)> {
        let tag = device.profile().tag(new.tag);
        // An alarm that cannot be read stays as it was, unless it has been switched off.
        if tag.alarm && matches!(new.reading, Ok(Value::Bool(_)) | Err(Quality::Disabled)) {
            let active = new.reading == Ok(Value::Bool(true));
            let kind = state.alarms.set(new.tag, active, self.time)?;
            return Some((kind, device.alarm_message(state, new.tag, active)));
        }
        if tag.kind != Kind::Setting || new.ours || tag.volatile {
            return None;
        }
        let (before, now) = change.old_value.as_ref().zip(new.reading.as_ref().ok())?;
        Some((
            EventKind::SettingChanged,
            format!("{} changed from {before} to {now} at the instrument", tag.title()),
        ))
    }
}
