//! What a site's configuration says about a device's tags.

use std::time::Duration;

use crate::model::{Value, WriteMode};

/// Everything in a device's configuration that shapes its profile. Devices that agree in this share one profile.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Site {
    pub options: toml::Table,
    /// Patterns of tags to leave out.
    pub exclude: Vec<String>,
    /// Later entries win.
    pub tags: Vec<TagFit>,
}

/// One `[device.ID.tag."PATTERN"]` table.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TagFit {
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
