//! Home Assistant's MQTT discovery: which entities a device has, and when to announce them.

mod classes;
mod config;

use std::collections::BTreeSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use serde_json::json;

use self::config::Description;
use super::topics::Topics;
use crate::config::MqttConfig;
use crate::live::{Device, Notice};
use crate::model::{Kind, TagIndex, ValueType, named_enum};
use crate::north::broker::{Connection, Retain};
use crate::profile::Tag;

named_enum! {
    Component {
        Sensor = "sensor",
        BinarySensor = "binary_sensor",
        Number = "number",
        Select = "select",
        Switch = "switch",
        Button = "button",
        Climate = "climate",
    }
}

/// Whether and how the gateway takes writes over MQTT.
#[derive(Clone, Copy)]
pub struct WriteRules {
    allowed: bool,
    require_time: bool,
}

impl WriteRules {
    pub fn of(config: &MqttConfig) -> Self {
        Self {
            allowed: config.writes,
            require_time: config.require_time,
        }
    }
}

/// A device's entities, and what the broker has been told of each.
pub struct Entities {
    device: Arc<Device>,
    writes: WriteRules,
    /// In the order of their tags. A loop's entity is listed under its set point.
    all: Vec<Entity>,
    /// Positions in `all` whose configuration may have changed.
    to_review: BTreeSet<usize>,
}

struct Entity {
    tag: TagIndex,
    component: Component,
    /// A hash of the last message.
    sent: Option<u64>,
}

impl Entities {
    pub fn new(device: Arc<Device>, writes: WriteRules) -> Self {
        let of_tag = |tag| {
            components(&device, tag, writes.allowed).map(move |component| Entity {
                tag,
                component,
                sent: None,
            })
        };
        let all: Vec<_> = (0..device.tags().len()).flat_map(of_tag).collect();
        Self {
            to_review: (0..all.len()).collect(),
            device,
            writes,
            all,
        }
    }

    pub fn topics(&self, topics: &Topics) -> impl Iterator<Item = String> {
        self.all.iter().map(|entity| topic(topics, &self.device, entity))
    }

    pub fn review_all(&mut self) {
        self.to_review.extend(0..self.all.len());
    }

    pub fn forget(&mut self) {
        self.all.iter_mut().for_each(|entity| entity.sent = None);
        self.review_all();
    }

    /// Returns whether any entity is to be looked at again.
    pub fn apply(&mut self, notice: &Notice) -> bool {
        match notice {
            Notice::Meta(_) => self.review_all(),
            Notice::Update(update) => {
                for (tag, _) in &update.changes {
                    let first = self.all.partition_point(|entity| entity.tag < *tag);
                    let of_tag = self
                        .all
                        .iter()
                        .enumerate()
                        .skip(first)
                        .take_while(|(_, entity)| entity.tag == *tag);
                    // Only a control depends on its tag's value and quality.
                    let affected = of_tag.filter(|(_, entity)| entity.sent.is_none() || !entity.component.is_sensor());
                    self.to_review.extend(affected.map(|(position, _)| position));
                }
            }
            _ => {}
        }
        !self.to_review.is_empty()
    }

    /// Publishes up to `max` configurations that have changed, and returns how many.
    pub fn announce(&mut self, max: usize, connection: &mut Connection, topics: &Topics) -> usize {
        let mut announced = 0;
        while announced < max
            && let Some(position) = self.to_review.pop_first()
        {
            let entity = &mut self.all[position];
            let topic = topic(topics, &self.device, entity);
            let payload = match config::describe(&self.device, entity, self.writes, topics, &unique_id(&topic)) {
                Description::Config(config) => config.to_string(),
                Description::Gone => String::new(),
                Description::NotYetKnown => continue,
            };
            let mut hasher = DefaultHasher::new();
            payload.hash(&mut hasher);
            if entity.sent.replace(hasher.finish()) != entity.sent {
                connection.publish(topic, payload.as_bytes(), Retain::Yes);
                announced += 1;
            }
        }
        announced
    }
}

impl Component {
    fn is_sensor(self) -> bool {
        matches!(self, Self::Sensor | Self::BinarySensor)
    }
}

/// The entities that a tag may ever have under this configuration.
fn components(device: &Device, index: TagIndex, writes: bool) -> impl Iterator<Item = Component> + use<> {
    let tag = &device.tags()[index];
    let (sensor, control) = match (tag.kind, tag.value_type()) {
        (Kind::Command, _) => (None, Some(Component::Button)),
        (_, ValueType::Boolean) => (Some(Component::BinarySensor), Some(Component::Switch)),
        (_, ValueType::Number) => (Some(Component::Sensor), Some(Component::Number)),
        (_, ValueType::Choice) => (Some(Component::Sensor), Some(Component::Select)),
        (_, ValueType::Text) => (Some(Component::Sensor), None),
    };
    let control = control.filter(|_| writes && device.config.may_write(index));
    // A control that comes and goes with the instrument's mode needs a sensor that stays.
    let sensor = sensor.filter(|_| control.is_none() || may_lock(tag));
    let climate = Loop::of_setpoint(device, index).map(|_| Component::Climate);
    [sensor, control, climate].into_iter().flatten()
}

fn may_lock(tag: &Tag) -> bool {
    tag.cases
        .iter()
        .any(|case| case.limits.as_ref().is_some_and(|limits| limits.locked == Some(true)))
}

/// A control loop: a `setpoint` with a `pv` in the same group.
struct Loop<'a> {
    /// Such as `m1.loop1`; empty for a controller with one loop.
    group: &'a str,
    pv: TagIndex,
    enabled: Option<TagIndex>,
}

impl<'a> Loop<'a> {
    fn of_setpoint(device: &'a Device, setpoint: TagIndex) -> Option<Self> {
        let tags = device.tags();
        let stem = tags[setpoint]
            .name
            .strip_suffix("setpoint")
            .filter(|stem| stem.is_empty() || stem.ends_with('.'))?;
        let member = |name: &str, value_type| {
            let found = device.profile().find(&format!("{stem}{name}"));
            found.filter(|tag| tags[*tag].value_type() == value_type && tags[*tag].kind != Kind::Command)
        };
        member("setpoint", ValueType::Number)?;
        let (pv, enabled) = (member("pv", ValueType::Number)?, member("enabled", ValueType::Boolean));
        Some(Self {
            group: stem.trim_end_matches('.'),
            pv,
            enabled,
        })
    }
}

/// Home Assistant allows no dot here. No tag holds a `-`, and none differs from another only in `.` for `_`, so no two
/// entities share a topic.
fn topic(topics: &Topics, device: &Device, entity: &Entity) -> String {
    let tag = device.tags()[entity.tag].name.replace('.', "_");
    format!(
        "homeassistant/{}/{}/{}-{tag}/config",
        entity.component,
        topics.client_id(),
        device.id()
    )
}

/// Made from the topic, which is all that is remembered of a removed entity.
fn unique_id(topic: &str) -> String {
    topic.split('/').skip(2).take(2).collect::<Vec<_>>().join(":")
}

pub fn is_config(topic: &str) -> bool {
    topic.starts_with("homeassistant/") && topic.ends_with("/config")
}

/// The smallest configuration that makes Home Assistant recognise a removed entity, whatever its component.
pub fn removal_config(topic: &str) -> String {
    let unused = format!("{topic}/removed");
    let mut config = json!({"unique_id": unique_id(topic), "state_topic": unused, "command_topic": unused});
    if topic.starts_with("homeassistant/select/") {
        config["options"] = json!([]);
    }
    config.to_string()
}
