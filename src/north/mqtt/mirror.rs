//! One device as the broker has been told of it.
//!
//! It follows the device's updates instead of reading the live table, so that a short-lived value is published too and
//! a change within a deadband is not.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::inbox::{Inbox, Sequence};
use super::link::{Link, Retain};
use super::payload;
use super::topics::{OFFLINE, ONLINE, Topics};
use crate::live::{Device, DeviceState, DeviceStatus, Update};
use crate::model::{Kind, Reading, TagIndex, Time};

/// Leaves slack, since `state` is promised every 60 s.
const HEARTBEAT: Duration = Duration::from_secs(55);

/// Where a mirror's messages go.
pub struct Outlet<'a> {
    pub link: &'a mut Link,
    pub topics: &'a Topics,
    pub tag_topics: bool,
    pub buffer: &'a mut Vec<u8>,
}

pub struct Mirror {
    pub device: Arc<Device>,
    /// Notices up to this one are older than the readings.
    since: Sequence,
    /// By [`TagIndex`].
    readings: Vec<Reading>,
    unsent: Vec<bool>,
    /// For `state` and `settings`.
    groups: [Group; 2],
    status_sent: DeviceStatus,
}

struct Group {
    kind: Kind,
    tags: Vec<TagIndex>,
    time: Time,
    changed: bool,
    /// When to publish it again, changed or not.
    repeat: Option<Instant>,
}

impl Mirror {
    /// Copies the live table. All of it is then waiting to be published.
    pub fn of(device: Arc<Device>, inbox: &Inbox) -> Self {
        let tags = device.tags();
        let state = device.state();
        // Read under the device's lock, so that every later notice is at least as new as this copy.
        let since = inbox.latest();
        let readings = state.tags[..tags.len()].iter().map(|cell| cell.reading().cloned()).collect();
        let groups = [Kind::Live, Kind::Setting].map(|kind| {
            let tags: Vec<_> = (0..tags.len()).filter(|index| tags[*index].kind == kind).collect();
            Group { kind, time: last_answer(&state, &tags), tags, changed: true, repeat: None }
        });
        drop(state);
        let unsent = vec![true; tags.len()];
        Self { device, since, readings, unsent, groups, status_sent: DeviceStatus::Connecting }
    }

    /// The retained topics that it publishes.
    pub fn topics(&self, topics: &Topics, tag_topics: bool) -> Vec<String> {
        let id = self.device.id();
        let mut all = vec![topics.device(id, "status")];
        for group in self.groups.iter().filter(|group| group.has_topic()) {
            all.push(topics.values(id, group.kind));
            if tag_topics {
                all.extend(group.tags.iter().map(|tag| topics.tag(id, &self.device.tags()[*tag].name, "value")));
            }
        }
        all
    }

    /// Takes an update in. If that would overwrite a value that has not been published, that goes out first.
    pub fn apply(&mut self, sequence: Sequence, update: &Update, outlet: &mut Outlet) {
        if sequence <= self.since {
            return;
        }
        if update.changes.iter().any(|(tag, _)| self.unsent[*tag]) {
            self.publish(outlet);
        }
        let tags = update.device.tags();
        for (tag, reading) in &update.changes {
            let Some(group) = self.groups.iter_mut().find(|group| group.kind == tags[*tag].kind) else { continue };
            (group.time, group.changed) = (update.time, true);
            self.readings[*tag].clone_from(reading);
            self.unsent[*tag] = true;
        }
    }

    /// Has the tags of this kind published again by `when`.
    pub fn repeat(&mut self, kind: Kind, when: Instant) {
        for group in self.groups.iter_mut().filter(|group| group.kind == kind) {
            group.repeat = Some(group.repeat.map_or(when, |planned| planned.min(when)));
        }
    }

    /// Whether a repeat has fallen due, so that there is something to publish.
    pub fn beat(&mut self, now: Instant) -> bool {
        let mut due = false;
        for group in &mut self.groups {
            if group.repeat.take_if(|when| *when <= now).is_some() && !group.changed {
                (group.time, group.changed) = (last_answer(&self.device.state(), &group.tags), true);
                due = true;
            }
        }
        due
    }

    /// Publishes what has changed: values first, so that `online` never vouches for old ones.
    pub fn publish(&mut self, outlet: &mut Outlet) {
        let (id, tags) = (self.device.id(), self.device.tags());
        for group in self.groups.iter_mut().filter(|group| group.changed && group.has_topic()) {
            let values = group.tags.iter().map(|tag| (&*tags[*tag].name, &self.readings[*tag]));
            payload::values(outlet.buffer, group.time, values);
            outlet.link.publish(outlet.topics.values(id, group.kind), outlet.buffer, Retain::Yes);
            group.changed = false;
            group.repeat = (group.kind == Kind::Live).then(|| Instant::now() + HEARTBEAT);
            if outlet.tag_topics {
                for &tag in group.tags.iter().filter(|tag| self.unsent[**tag]) {
                    payload::bare(outlet.buffer, &self.readings[tag]);
                    outlet.link.publish(outlet.topics.tag(id, &tags[tag].name, "value"), outlet.buffer, Retain::Yes);
                }
            }
        }
        self.unsent.fill(false);

        // While a device is connecting neither word is true, and its values all say `unread`.
        let status = self.device.state().status;
        if status != DeviceStatus::Connecting && std::mem::replace(&mut self.status_sent, status) != status {
            let word = if status == DeviceStatus::Online { ONLINE } else { OFFLINE };
            outlet.link.publish_acked(outlet.topics.device(id, "status"), word, Retain::Yes);
        }
    }
}

impl Group {
    fn has_topic(&self) -> bool {
        self.kind == Kind::Live || !self.tags.is_empty()
    }
}

/// The time for a message that no update has caused.
fn last_answer(state: &DeviceState, tags: &[TagIndex]) -> Time {
    let answered = tags.iter().filter_map(|tag| state.tags[*tag].time).max();
    answered.filter(|_| state.status == DeviceStatus::Online).unwrap_or_else(Time::now)
}
