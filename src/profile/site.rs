//! What a site's configuration says about a device's tags.

use std::hash::{Hash, Hasher};
use std::mem::discriminant;
use std::time::Duration;

use crate::model::{Value, WriteMode};

/// Everything in a device's configuration that shapes its profile. Devices that agree in this share one profile.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    pub options: toml::Table,
    /// Patterns of tags to leave out.
    pub exclude: Vec<String>,
    /// Later entries win.
    pub tags: Vec<TagOverride>,
}

/// One `[device.ID.tag."PATTERN"]` table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TagOverride {
    /// A tag, a pattern with `*`, or a group such as `ch1`.
    pub pattern: String,
    pub label: Option<String>,
    pub deadband: Option<f64>,
    /// Write limits, which can only narrow the instrument's.
    pub min: Option<Value>,
    pub max: Option<Value>,
    pub write_mode: Option<WriteMode>,
    /// Alarm limits, which add the tags `NAME.high_alarm` and `NAME.low_alarm`.
    pub high: Option<f64>,
    pub low: Option<f64>,
    pub hysteresis: Option<f64>,
    pub delay: Option<Duration>,
}

/// A site with NaN among its options is not equal to itself. As the key of a cache, it is then just never found.
impl Eq for Site {}

// Each hash names every field, so that a new field cannot be forgotten. A reload would not notice a change of it.
impl Hash for Site {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self { options, exclude, tags } = self;
        hash_table(options, state);
        exclude.hash(state);
        tags.hash(state);
    }
}

impl Hash for TagOverride {
    fn hash<H: Hasher>(&self, state: &mut H) {
        let Self {
            pattern,
            label,
            deadband,
            min,
            max,
            write_mode,
            high,
            low,
            hysteresis,
            delay,
        } = self;
        (pattern, label, write_mode, delay).hash(state);
        [deadband, high, low, hysteresis]
            .map(|number| number.map(float_bits))
            .hash(state);
        // Both limits are numbers. A large integer is exact only as an integer.
        let exactly = |limit: &Value| (limit.as_integer(), limit.as_f64().map(float_bits));
        [min, max].map(|limit| limit.as_ref().map(exactly)).hash(state);
    }
}

/// The order of the keys does not count, as in a comparison of tables.
fn hash_table(table: &toml::Table, state: &mut impl Hasher) {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_unstable_by_key(|(key, _)| *key);
    entries.len().hash(state);
    for (key, value) in entries {
        key.hash(state);
        hash_value(value, state);
    }
}

fn hash_value(value: &toml::Value, state: &mut impl Hasher) {
    discriminant(value).hash(state);
    match value {
        toml::Value::String(text) => text.hash(state),
        toml::Value::Integer(number) => number.hash(state),
        toml::Value::Float(number) => float_bits(*number).hash(state),
        toml::Value::Boolean(flag) => flag.hash(state),
        toml::Value::Datetime(time) => time.to_string().hash(state),
        toml::Value::Table(table) => hash_table(table, state),
        toml::Value::Array(items) => {
            items.len().hash(state);
            items.iter().for_each(|item| hash_value(item, state));
        }
    }
}

/// Adding zero turns -0.0 into 0.0, since they are equal.
fn float_bits(number: f64) -> u64 {
    (number + 0.0).to_bits()
}
