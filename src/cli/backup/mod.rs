//! Backups of an instrument's settings: the file, its comparison with a device, and the restore.
//!
//! All of it goes through the public API, and knows of an instrument only what its tags say.

mod apply;
mod file;
mod fresh;
mod order;
mod plan;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use serde::Serialize;

pub use apply::{RestoreOutcome, apply};
pub use file::{Backup, render};
pub use fresh::{ReadError, SettingsReader};
pub use plan::{RestorePlan, Step};

use crate::api::TagInfo;
use crate::model::{Quality, Value};

/// A device's tags, in the order of its profile.
pub struct Tags {
    list: Vec<TagInfo>,
    index: HashMap<String, usize>,
}

impl Tags {
    fn new(list: Vec<TagInfo>) -> Self {
        Self {
            index: list
                .iter()
                .enumerate()
                .map(|(index, tag)| (tag.tag.clone(), index))
                .collect(),
            list,
        }
    }

    pub fn get(&self, name: &str) -> Option<&TagInfo> {
        self.index.get(name).map(|index| &self.list[*index])
    }

    pub fn iter(&self) -> impl Iterator<Item = &TagInfo> {
        self.list.iter()
    }
}

/// A setting that cannot be restored, and why.
#[derive(Debug, PartialEq, Serialize)]
pub struct SettingError {
    pub tag: String,
    pub cause: String,
}

/// A setting that the device does not hold as the file has it, or that cannot be read.
#[derive(Debug, Serialize)]
pub struct Difference {
    pub tag: String,
    pub device: Option<Value>,
    pub quality: Quality,
    pub unit: Option<String>,
    pub file: Value,
}

pub fn compare(backup: &Backup, tags: &Tags) -> Vec<Difference> {
    let difference = |tag: &TagInfo| {
        let wanted = backup.value(&tag.tag).filter(|wanted| !holds(tag, wanted))?;
        let TagInfo {
            tag,
            value: device,
            quality,
            unit,
            ..
        } = tag.clone();
        Some(Difference {
            tag,
            device,
            quality,
            unit,
            file: wanted.clone(),
        })
    };
    tags.iter().filter_map(difference).collect()
}

fn holds(tag: &TagInfo, wanted: &Value) -> bool {
    // A number with no step is a float, and may have been typed with more digits than an f32 keeps.
    let narrowed = || Value::parse_number(&(wanted.as_f64()? as f32).to_string());
    tag.value
        .as_ref()
        .is_some_and(|held| held == wanted || tag.step.is_none() && narrowed().as_ref() == Some(held))
}

/// Whether the instrument does not have this setting in its present setup. A backup is complete without it.
pub fn is_not_present(quality: Quality) -> bool {
    matches!(quality, Quality::NotApplicable | Quality::Absent | Quality::Disabled)
}
