//! Which devices and tags a request is about.

use std::sync::Arc;

use serde::Deserialize;
use utoipa::IntoParams;

use super::App;
use crate::api::Problem;
use crate::live::{Device, Plant};
use crate::model::{Kind, text};
use crate::profile::Tag;

const MAX_PATTERNS: usize = 200;
const MAX_PATTERN_LENGTH: usize = 200;

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct SelectionParams {
    /// Device ids, separated by commas. `*` stands for any run of characters.
    pub device: Option<String>,
    /// Tag names, separated by commas, each perhaps after a device and a slash: `ch*.temperature,oven/pv`.
    pub r#match: Option<String>,
    /// Only tags of this kind.
    #[param(inline)]
    pub kind: Option<Kind>,
    /// Only the primary tags, or only the others.
    pub primary: Option<bool>,
}

#[derive(Default)]
pub struct Selection {
    /// Empty for all.
    devices: Vec<String>,
    /// Empty for all.
    tags: Vec<TagPattern>,
    kind: Option<Kind>,
    primary: Option<bool>,
}

struct TagPattern {
    device: String,
    tag: String,
}

impl Selection {
    /// A device that is named in full must exist.
    pub fn new(app: &App, params: SelectionParams) -> Result<Self, Problem> {
        let split = |pattern: String| {
            let (device, tag) = pattern.split_once('/').unwrap_or(("*", &pattern));
            TagPattern {
                device: device.to_owned(),
                tag: tag.to_owned(),
            }
        };
        let selection = Self {
            devices: patterns("device", params.device)?,
            tags: patterns("match", params.r#match)?.into_iter().map(split).collect(),
            kind: params.kind,
            primary: params.primary,
        };
        let named = selection
            .devices
            .iter()
            .chain(selection.tags.iter().map(|pattern| &pattern.device));
        for id in named.filter(|pattern| !pattern.contains('*')) {
            app.device(id)?;
        }
        Ok(selection)
    }

    pub fn devices(&self, plant: &Plant) -> Vec<Arc<Device>> {
        plant
            .devices()
            .into_iter()
            .filter(|device| self.has_name(device.id(), None))
            .collect()
    }

    /// Whether the patterns allow this device, and this tag of it if one is given.
    pub fn has_name(&self, device: &str, tag: Option<&str>) -> bool {
        let fits = |pattern: &TagPattern| {
            text::matches(&pattern.device, device) && tag.is_none_or(|tag| text::matches(&pattern.tag, tag))
        };
        (self.devices.is_empty() || self.devices.iter().any(|pattern| text::matches(pattern, device)))
            && (self.tags.is_empty() || self.tags.iter().any(fits))
    }

    pub fn has(&self, device: &Device, tag: &Tag) -> bool {
        self.kind.is_none_or(|kind| kind == tag.kind)
            && self.primary.is_none_or(|primary| primary == tag.primary)
            && self.has_name(device.id(), Some(&tag.name))
    }
}

fn patterns(name: &str, list: Option<String>) -> Result<Vec<String>, Problem> {
    let patterns: Vec<_> = list.iter().flat_map(|list| list.split(',')).map(str::trim).collect();
    let cause = if patterns.len() > MAX_PATTERNS {
        format!("more than {MAX_PATTERNS} patterns; use * to join some")
    } else if patterns
        .iter()
        .any(|pattern| !(1..=MAX_PATTERN_LENGTH).contains(&pattern.len()))
    {
        format!("a pattern takes 1 to {MAX_PATTERN_LENGTH} characters; * stands for everything")
    } else {
        return Ok(patterns.into_iter().map(str::to_owned).collect());
    };
    Err(Problem::bad_request(format!("parameter {name}: {cause}")))
}
