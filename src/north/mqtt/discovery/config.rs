//! One entity's discovery message.

use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::classes::{device_class, state_class};
use super::{Component, Entity, Loop, WriteRules};
use crate::live::Device;
use crate::model::{Kind, Quality, TagIndex, TagMeta, Value, ValueType};
use crate::north::mqtt::topics::Topics;
use crate::profile::Tag;
use crate::writes::has_urgent_values;

/// Home Assistant rejects a finer step.
const FINEST_STEP: f64 = 0.001;

/// Used where a tag has no limit, for which Home Assistant would assume 0 to 100.
const UNLIMITED: f64 = 1e12;

/// A select takes an option called `none` for no value.
const NONE_OPTION: &str = "(none)";

/// In seconds. Any message on the state topic renews a sensor, changed or not, and `state` comes every minute. So only
/// a gateway that is gone lets it expire, even if the broker has lost the will.
const EXPIRE_AFTER: u32 = 180;

pub enum Description {
    Config(Json),
    /// There is no such entity as the instrument is set up now.
    Gone,
    /// Its unit or limits have not been read. What the broker holds from before is better than a guess.
    NotYetKnown,
}

/// An entity's tag as it is now.
struct EntityTag<'a> {
    device: &'a Device,
    topics: &'a Topics,
    tag: &'a Tag,
    meta: Arc<TagMeta>,
    quality: Quality,
    /// Also while the quality is not good, so that an outage changes no limit.
    last_number: Option<f64>,
    /// A write would be accepted.
    writable: bool,
    /// A write must say when it was made.
    needs_time: bool,
}

pub fn describe(device: &Device, entity: &Entity, writes: WriteRules, topics: &Topics, unique_id: &str) -> Description {
    let entity_tag = |index| EntityTag::new(device, index, writes, topics);
    let this = entity_tag(entity.tag);
    if !(this.meta.settled || entity.component.is_sensor() && this.quality == Quality::Good) {
        return Description::NotYetKnown;
    }
    let specific = match entity.component {
        Component::Sensor => Some(this.sensor()),
        Component::BinarySensor => Some(this.binary_sensor()),
        Component::Climate => Loop::of_setpoint(device, entity.tag)
            .and_then(|found| this.climate(found.group, &entity_tag(found.pv), found.enabled.map(entity_tag))),
        _ if !this.writable => None,
        Component::Number => Some(this.number()),
        Component::Select => Some(this.select()),
        Component::Switch => Some(this.switch()),
        Component::Button => Some(
            json!({"command_topic": this.command_topic(), "payload_press": "true", "command_template": this.command_template("true")}),
        ),
    };
    let Some(Json::Object(specific)) = specific else {
        return Description::Gone;
    };
    let mut config = this.common(entity.component, unique_id);
    specific.into_iter().for_each(|(key, value)| config[key] = value);
    Description::Config(without_nulls(config))
}

impl<'a> EntityTag<'a> {
    fn new(device: &'a Device, index: TagIndex, writes: WriteRules, topics: &'a Topics) -> Self {
        let state = device.state().tags[index].clone();
        let last_number = state.last_good.and_then(|(value, _)| value.as_f64());
        let writable = writes.allowed && device.config.may_write(index) && !state.meta.locked;
        Self {
            device,
            topics,
            tag: &device.tags()[index],
            meta: state.meta,
            quality: state.quality,
            last_number,
            writable,
            needs_time: writes.require_time && has_urgent_values(&device.tags()[index]),
        }
    }

    fn common(&self, component: Component, unique_id: &str) -> Json {
        let (id, profile) = (self.device.id(), self.device.profile());
        let firmware = self.device.state().identity.get("firmware").cloned();
        let category = if component.is_sensor() { "diagnostic" } else { "config" };
        json!({
            "name": self.tag.label.as_deref().map_or_else(|| spell_out(&self.tag.name), str::to_owned),
            "unique_id": unique_id,
            "default_entity_id": self.entity_id(component, &self.tag.name),
            "enabled_by_default": self.tag.primary,
            "entity_category": (self.tag.kind == Kind::Setting && !self.tag.primary).then_some(category),
            "device": without_nulls(json!({
                "identifiers": [format!("{}:{id}", self.topics.client_id())],
                "name": self.device.config.name,
                "manufacturer": Some(&profile.maker).filter(|maker| !maker.is_empty()),
                "model": Some(&profile.model).filter(|model| !model.is_empty()),
                "sw_version": firmware,
            })),
            "origin": {"name": "tagwire", "sw_version": env!("CARGO_PKG_VERSION")},
            "availability": [{"topic": self.topics.status()}, {"topic": self.topics.device(id, "status")}],
            "availability_mode": "all",
            "expire_after": (component.is_sensor() && self.tag.kind == Kind::Live).then_some(EXPIRE_AFTER),
        })
    }

    fn sensor(&self) -> Json {
        let mut config = json!({"state_topic": self.state_topic(), "value_template": self.template("v")});
        match self.tag.value_type() {
            ValueType::Choice => {
                let options = json!(self.choices().collect::<Vec<_>>());
                config["value_template"] = self.template(&format!("v if v in {options} else none")).into();
                config["device_class"] = "enum".into();
                config["options"] = options;
            }
            ValueType::Number => {
                let class = device_class(self.tag, self.meta.unit.as_deref());
                config["unit_of_measurement"] = self.meta.unit.as_deref().into();
                config["device_class"] = class.into();
                config["state_class"] = state_class(self.tag, class).into();
            }
            ValueType::Boolean | ValueType::Text => {}
        }
        config
    }

    fn binary_sensor(&self) -> Json {
        json!({
            "state_topic": self.state_topic(),
            "value_template": self.either("ON", "OFF"),
            "device_class": self.tag.alarm.then_some("problem"),
        })
    }

    fn switch(&self) -> Json {
        json!({
            "state_topic": self.state_topic(),
            "value_template": self.either("ON", "OFF"),
            "state_on": "ON",
            "state_off": "OFF",
            "command_topic": self.command_topic(),
            "command_template": self.command_template("{{ value }}"),
            "payload_on": "true",
            "payload_off": "false",
        })
    }

    fn number(&self) -> Json {
        let (min, max) = self.range();
        json!({
            "state_topic": self.state_topic(),
            // Until the range has been widened for a stray value, that must not leave the old one standing.
            "value_template": self.template(&format!("v if v is number and {min} <= v <= {max} else none")),
            "command_topic": self.command_topic(),
            "command_template": self.command_template("{{ value }}"),
            "min": Value::float(min),
            "max": Value::float(max),
            "step": self.step(),
            "mode": "box",
            "unit_of_measurement": self.meta.unit,
            "device_class": device_class(self.tag, self.meta.unit.as_deref()),
        })
    }

    fn select(&self) -> Json {
        let options = json!(
            self.choices()
                .map(|name| if name == "none" { NONE_OPTION } else { name })
                .collect::<Vec<_>>()
        );
        let mut shown = format!("v if v in {options} else none");
        let mut sent = "value".to_owned();
        if self.choices().any(|name| name == "none") {
            shown = format!("'{NONE_OPTION}' if v == 'none' else {shown}");
            sent = format!("('none' if value == '{NONE_OPTION}' else value)");
        }
        json!({
            "state_topic": self.state_topic(),
            "value_template": self.template(&shown),
            "command_topic": self.command_topic(),
            "command_template": self.command_template(&format!("{{{{ {sent} | to_json }}}}")),
            "options": options,
        })
    }

    /// Of the loop whose set point this is. `None` if it controls something that a thermostat would mislabel.
    fn climate(&self, group: &str, pv: &Self, enabled: Option<Self>) -> Option<Json> {
        let unit = match self.meta.unit.as_deref() {
            Some("°C") => Some("C"),
            Some("°F") => Some("F"),
            Some(_) => return None,
            None => None,
        };
        let group = if group.is_empty() { "loop" } else { group };
        let label = pv
            .tag
            .label
            .as_deref()
            .map(|label| label.trim_end_matches(" pv").to_owned());
        let switch = enabled.as_ref().filter(|enabled| enabled.writable);
        let (min, max) = self.range();
        Some(json!({
            "name": label.unwrap_or_else(|| spell_out(group)),
            "default_entity_id": self.entity_id(Component::Climate, group),
            "enabled_by_default": pv.tag.primary || self.tag.primary,
            "entity_category": null,
            "current_temperature_topic": pv.state_topic(),
            "current_temperature_template": pv.template("v"),
            "temperature_state_topic": self.state_topic(),
            "temperature_state_template": self.template("v"),
            "temperature_command_topic": self.writable.then(|| self.command_topic()),
            "temperature_command_template": self.writable.then(|| self.command_template("{{ value }}")),
            "temperature_unit": unit,
            "min_temp": Value::float(min),
            "max_temp": Value::float(max),
            "temp_step": self.step().max(0.1),
            "precision": 0.1,
            "modes": if enabled.is_some() { json!(["off", "heat"]) } else { json!(["heat"]) },
            "mode_state_topic": enabled.as_ref().unwrap_or(pv).state_topic(),
            "mode_state_template": enabled.as_ref().map_or_else(|| "heat".to_owned(), |tag| tag.either("heat", "off")),
            "mode_command_topic": switch.map(Self::command_topic),
            "mode_command_template": switch.map(|tag| tag.command_template("{{ 'false' if value == 'off' else 'true' }}")),
        }))
    }

    /// The limits for writing, widened to all that the tag may show: Home Assistant drops a state outside them.
    fn range(&self) -> (f64, f64) {
        let limit = |limit: &Option<Value>, otherwise| limit.as_ref().and_then(Value::as_f64).unwrap_or(otherwise);
        let (min, max) = (limit(&self.meta.min, -UNLIMITED), limit(&self.meta.max, UNLIMITED));
        let shown = self
            .meta
            .special
            .iter()
            .filter_map(|(_, value)| value.as_f64())
            .chain(self.last_number);
        shown.fold((min.min(max), max.max(min)), |(min, max), number| {
            (min.min(number), max.max(number))
        })
    }

    fn step(&self) -> f64 {
        self.meta
            .step
            .as_ref()
            .and_then(Value::as_f64)
            .unwrap_or(FINEST_STEP)
            .max(FINEST_STEP)
    }

    fn choices(&self) -> impl Iterator<Item = &str> {
        self.tag.choices.iter().map(|(name, _)| &**name)
    }

    fn state_topic(&self) -> String {
        self.topics.values(self.device.id(), self.tag.kind)
    }

    fn command_topic(&self) -> String {
        self.topics.tag(self.device.id(), &self.tag.name, "set")
    }

    /// The body of a `set`, in which `value` renders as JSON. Its `id` keeps a bridge's replay from running it again.
    fn command_template(&self, value: &str) -> String {
        let id = "ha-{{ now().timestamp() }}-{{ range(10000) | random }}";
        let time = if self.needs_time {
            r#", "time": {{ (now().timestamp() * 1000) | int }}"#
        } else {
            ""
        };
        format!(r#"{{"value": {value}, "id": "{id}"{time} }}"#)
    }

    fn entity_id(&self, component: Component, name: &str) -> String {
        format!(
            "{component}.{}",
            [self.topics.gateway(), self.device.id(), name]
                .join("_")
                .replace(['.', '-'], "_")
        )
    }

    /// Renders `expression`, in which `v` is the tag's value. `None` comes out as unknown.
    fn template(&self, expression: &str) -> String {
        let value = format!("value_json['values'].get('{}')", self.tag.name);
        match expression {
            "v" => format!("{{{{ {value} }}}}"),
            _ => format!("{{% set v = {value} %}}{{{{ {expression} }}}}"),
        }
    }

    fn either(&self, if_true: &str, if_false: &str) -> String {
        self.template(&format!("{{true: '{if_true}', false: '{if_false}'}}.get(v)"))
    }
}

/// `ch2.al1_threshold` as `Ch2 al1 threshold`.
fn spell_out(name: &str) -> String {
    let words: Vec<_> = name
        .split(['.', '_'])
        .map(|word| if word == "pv" { "PV" } else { word })
        .collect();
    let mut text = words.join(" ");
    text.get_mut(..1).into_iter().for_each(str::make_ascii_uppercase);
    text
}

/// Home Assistant rejects null for most keys.
fn without_nulls(mut object: Json) -> Json {
    object
        .as_object_mut()
        .into_iter()
        .for_each(|members| members.retain(|_, value| !value.is_null()));
    object
}
