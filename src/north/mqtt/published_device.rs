//! What the broker has been told of one device, and what it has yet to be told.
//!
//! It follows the device's updates instead of reading the live table, so that a short-lived value is published too and
//! a change within a deadband is not.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::payload;
use super::topics::{OFFLINE, ONLINE, Topics};
use crate::live::{Device, DeviceState, DeviceStatus, Update};
use crate::model::{Kind, Reading, TagIndex, Time};
use crate::north::broker::{Connection, Retain};
use crate::north::subscription::Subscription;

/// A little short of a minute, since `state` is promised every 60 s.
const REPEAT_INTERVAL: Duration = Duration::from_secs(55);

/// Where a device's messages go.
pub struct PublishContext<'a> {
    pub connection: &'a mut Connection,
    pub topics: &'a Topics,
    pub tag_topics: bool,
    pub buffer: &'a mut Vec<u8>,
}

pub struct PublishedDevice {
    pub device: Arc<Device>,
    /// By [`TagIndex`].
    readings: Vec<Reading>,
    /// By [`TagIndex`]: whether the reading has yet to be published.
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

impl PublishedDevice {
    /// Copies the live table. All of it is then waiting to be published.
    pub fn snapshot(device: Arc<Device>, subscription: &mut Subscription) -> Self {
        let tags = device.tags();
        let state = device.state();
        // Under the device's lock, so that every later notice is at least as new as this copy.
        subscription.begin_snapshot(&device);
        let readings = state.tags[..tags.len()]
            .iter()
            .map(|tag| tag.reading().cloned())
            .collect();
        let groups = [Kind::Live, Kind::Setting].map(|kind| {
            let tags: Vec<_> = (0..tags.len()).filter(|index| tags[*index].kind == kind).collect();
            Group {
                kind,
                time: last_answer(&state, &tags),
                tags,
                changed: true,
                repeat: None,
            }
        });
        drop(state);
        let unsent = vec![true; tags.len()];
        Self {
            device,
            readings,
            unsent,
            groups,
            status_sent: DeviceStatus::Connecting,
        }
    }

    /// The retained topics that it publishes.
    pub fn topics(&self, topics: &Topics, tag_topics: bool) -> Vec<String> {
        let id = self.device.id();
        let mut all = vec![topics.device(id, "status")];
        for group in self.groups.iter().filter(|group| group.has_topic()) {
            all.push(topics.values(id, group.kind));
            if tag_topics {
                all.extend(
                    group
                        .tags
                        .iter()
                        .map(|tag| topics.tag(id, &self.device.tags()[*tag].name, "value")),
                );
            }
        }
        all
    }

    /// If the update would overwrite a value that has not been published, that value is published first.
    pub fn apply(&mut self, update: &Update, context: &mut PublishContext) {
        if update.changes.iter().any(|(tag, _)| self.unsent[*tag]) {
            self.publish(context);
        }
        let tags = update.device.tags();
        for (tag, reading) in &update.changes {
            let Some(group) = self.groups.iter_mut().find(|group| group.kind == tags[*tag].kind) else {
                continue;
            };
            group.time = update.time;
            group.changed = true;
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

    /// Marks the groups that are due to be published again, and returns whether there are any.
    pub fn mark_due_repeats(&mut self, now: Instant) -> bool {
        let mut due = false;
        for group in &mut self.groups {
            if group.repeat.take_if(|when| *when <= now).is_some() && !group.changed {
                group.time = last_answer(&self.device.state(), &group.tags);
                group.changed = true;
                due = true;
            }
        }
        due
    }

    /// Publishes what has changed: values first, so that `online` never comes while the broker still has old ones.
    pub fn publish(&mut self, context: &mut PublishContext) {
        let (id, tags) = (self.device.id(), self.device.tags());
        for group in self
            .groups
            .iter_mut()
            .filter(|group| group.changed && group.has_topic())
        {
            let values = group.tags.iter().map(|tag| (&*tags[*tag].name, &self.readings[*tag]));
            payload::values(context.buffer, group.time, values);
            context
                .connection
                .publish(context.topics.values(id, group.kind), context.buffer, Retain::Yes);
            group.changed = false;
            group.repeat = (group.kind == Kind::Live).then(|| Instant::now() + REPEAT_INTERVAL);
            if context.tag_topics {
                for &tag in group.tags.iter().filter(|tag| self.unsent[**tag]) {
                    payload::bare(context.buffer, &self.readings[tag]);
                    context.connection.publish(
                        context.topics.tag(id, &tags[tag].name, "value"),
                        context.buffer,
                        Retain::Yes,
                    );
                }
            }
        }
        self.unsent.fill(false);

        // While a device is connecting it is neither online nor offline, and its values all say `unread`.
        let status = self.device.state().status;
        if status != DeviceStatus::Connecting && std::mem::replace(&mut self.status_sent, status) != status {
            let payload = if status == DeviceStatus::Online {
                ONLINE
            } else {
                OFFLINE
            };
            context
                .connection
                .publish_acked(context.topics.device(id, "status"), payload, Retain::Yes);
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
    answered
        .filter(|_| state.status == DeviceStatus::Online)
        .unwrap_or_else(Time::now)
}
