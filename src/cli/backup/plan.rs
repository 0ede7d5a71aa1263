//! The plan of a restore: what to write, and what would make it fail. No I/O.

use std::cmp::Ordering;
use std::collections::{BTreeSet, HashMap};

use serde::Serialize;

use super::{Backup, SettingError, Tags, compare, order};
use crate::api::{Requirement, TagInfo};
use crate::model::{Quality, Value};

pub struct RestorePlan {
    pub steps: Vec<Step>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Step {
    pub tag: String,
    pub from: Option<Value>,
    pub to: Value,
    /// A temporary value, which allows another write. The same register is written again later.
    pub interim: bool,
    /// The settings that this write may reset, rescale or give other limits.
    pub affects: BTreeSet<String>,
}

impl RestorePlan {
    pub fn new(backup: &Backup, tags: &Tags) -> Self {
        let mut affected = affected_by_each(tags);
        let steps = compare(backup, tags).into_iter().map(|difference| Step {
            affects: affected.remove(difference.tag.as_str()).unwrap_or_default(),
            tag: difference.tag,
            from: difference.device,
            to: difference.file,
            interim: false,
        });
        let mut steps: Vec<_> = steps.collect();
        steps.sort_by_key(|step| step.affects.is_empty());
        let with_preparations = |step: Step| {
            let preparations = unmet_requirements(&step, tags).map(|(requirement, tag)| preparation(requirement, tag));
            let mut steps: Vec<_> = preparations.collect();
            steps.push(step);
            steps
        };
        Self {
            steps: order::sorted(steps, tags)
                .into_iter()
                .flat_map(with_preparations)
                .collect(),
        }
    }

    /// The settings that some step may change as a side effect.
    pub fn affected(&self) -> BTreeSet<&str> {
        self.steps
            .iter()
            .flat_map(|step| &step.affects)
            .map(String::as_str)
            .collect()
    }

    /// The problems that would certainly make the plan fail.
    pub fn obstacles(&self, backup: &Backup, tags: &Tags) -> Vec<SettingError> {
        let written: BTreeSet<_> = self.steps.iter().map(|step| step.tag.as_str()).collect();
        let affected = self.affected();
        let obstacle = |tag: &TagInfo| {
            let (name, wanted) = (tag.tag.as_str(), backup.value(&tag.tag)?);
            let (differs, may_change) = (written.contains(name), affected.contains(name));
            let limits_stay = !may_change && !tag.depends_on.iter().any(|other| written.contains(other.as_str()));
            let unwritable = "add it to the device's writable, or use --exclude";
            Some(match tag.quality {
                _ if !differs && !may_change => return None,
                _ if !tag.writable && differs => format!("{name} differs, but may not be written; {unwritable}"),
                _ if !tag.writable => {
                    format!("{name} may be reset on the way, and could not be put back; {unwritable}")
                }
                _ if tag.on_demand => {
                    format!("{name} is not polled; set the device's option for that, or use --exclude")
                }
                Quality::Good | Quality::Invalid if limits_stay && !is_in_range(tag, wanted) => {
                    let [min, max] =
                        [&tag.min, &tag.max].map(|end| end.as_ref().map_or("any".into(), Value::to_string));
                    format!("{wanted} is out of range for {name}, which takes {min} to {max}; fix this line")
                }
                Quality::Good | Quality::Invalid => return None,
                _ if may_change => return None,
                quality => format!("{name} is {quality} on this device; check the instrument, or use --exclude"),
            })
        };
        let obstacles = tags.iter().filter_map(|tag| {
            Some(SettingError {
                tag: tag.tag.clone(),
                cause: obstacle(tag)?,
            })
        });
        obstacles
            .chain(self.steps.iter().filter_map(|step| cannot_prepare(step, backup, tags)))
            .collect()
    }
}

/// The step's requirements that other tags do not meet at present, each with that tag.
fn unmet_requirements<'a>(step: &'a Step, tags: &'a Tags) -> impl Iterator<Item = (&'a Requirement, &'a TagInfo)> {
    let requirements = tags.get(&step.tag).into_iter().flat_map(|tag| &tag.requires);
    requirements
        .filter(|requirement| requirement.values.contains(&step.to))
        .filter_map(|requirement| {
            let tag = tags.get(&requirement.tag)?;
            let held = tag.value.as_ref()?;
            (nearest(held, Some(&requirement.min), Some(&requirement.max)) != held).then_some((requirement, tag))
        })
}

/// The smallest change of `tag` that meets the requirement.
fn preparation(requirement: &Requirement, tag: &TagInfo) -> Step {
    let held = tag.value.as_ref().unwrap_or(&requirement.min);
    let required = nearest(held, Some(&requirement.min), Some(&requirement.max));
    let to = nearest(required, tag.min.as_ref(), tag.max.as_ref()).clone();
    Step {
        tag: tag.tag.clone(),
        from: tag.value.clone(),
        to,
        interim: true,
        affects: BTreeSet::new(),
    }
}

/// Why a step's requirements cannot be met, if so. A preparation writes a temporary value, so the file must hold the
/// final one.
fn cannot_prepare(step: &Step, backup: &Backup, tags: &Tags) -> Option<SettingError> {
    unmet_requirements(step, tags).find_map(
        |(
            Requirement {
                tag, min, max, becomes, ..
            },
            info,
        )| {
            let fix = match backup.value(becomes) {
                None => format!("add {becomes} to the file"),
                Some(_) if !info.writable => format!("add {tag} to the device's writable"),
                Some(_) => return None,
            };
            let cause = format!(
                "{} cannot be {} until {tag} is between {min} and {max}; {fix}",
                step.tag, step.to
            );
            Some(SettingError {
                tag: step.tag.clone(),
                cause,
            })
        },
    )
}

fn nearest<'a>(value: &'a Value, min: Option<&'a Value>, max: Option<&'a Value>) -> &'a Value {
    let passed = |limit: Option<&'a Value>, side| limit.filter(|limit| value.compare(limit) == Some(side));
    passed(min, Ordering::Less)
        .or(passed(max, Ordering::Greater))
        .unwrap_or(value)
}

fn is_in_range(tag: &TagInfo, value: &Value) -> bool {
    tag.special.values().any(|special| special == value) || nearest(value, tag.min.as_ref(), tag.max.as_ref()) == value
}

/// For each tag, the settings that it resets, and those that depend on it while it does not depend on them.
fn affected_by_each(tags: &Tags) -> HashMap<&str, BTreeSet<String>> {
    let mut affected: HashMap<_, BTreeSet<_>> = HashMap::new();
    let settings =
        |names| Iterator::filter_map(<[String]>::iter(names), |name| tags.get(name)).filter(|tag| tag.backup);
    for tag in tags.iter().filter(|tag| tag.backup) {
        for input in settings(&tag.depends_on).filter(|input| !input.depends_on.contains(&tag.tag)) {
            affected.entry(input.tag.as_str()).or_default().insert(tag.tag.clone());
        }
        for reset in settings(&tag.resets).filter(|reset| reset.tag != tag.tag) {
            affected.entry(tag.tag.as_str()).or_default().insert(reset.tag.clone());
        }
    }
    affected
}
