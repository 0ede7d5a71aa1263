//! The settings file: TOML with one line for each setting.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{SettingError, Tags};
use crate::api::{DeviceInfo, TagInfo};
use crate::model::source::{ConfigError, MAX_ERRORS, Source};
use crate::model::{Time, Value, ValueType, text};

/// Twice the longest name of a tag.
const MAX_NAME_LENGTH: usize = 200;

#[derive(Debug)]
pub struct Backup {
    source: Source,
    profile: Spanned<String>,
    /// By the name of the tag.
    settings: BTreeMap<String, Setting>,
}

#[derive(Debug)]
struct Setting {
    value: Value,
    /// Where it stands in the file, in bytes.
    offset: usize,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    profile: Spanned<String>,
    #[serde(rename = "device")]
    _device: Option<IgnoredAny>,
    #[serde(rename = "exported")]
    _exported: Option<IgnoredAny>,
    #[serde(rename = "settings")]
    _settings: BTreeMap<String, IgnoredAny>,
}

impl Backup {
    pub fn parse(source: Source) -> Result<Self, ConfigError> {
        let Header { profile, .. } = source.parse_toml()?;
        let document = source.toml_document().map_err(|mut errors| errors.swap_remove(0))?;
        let mut settings = BTreeMap::new();
        if let Some(table) = document
            .get_ref()
            .get("settings")
            .and_then(|value| value.get_ref().as_table())
        {
            flatten(&source, "", table, &mut settings)?;
        }
        if settings.is_empty() {
            let cause = "holds no setting; tagwire settings export makes such a file".to_owned();
            return Err(ConfigError {
                file: source.name,
                line: None,
                cause,
            });
        }
        Ok(Self {
            source,
            profile,
            settings,
        })
    }

    pub fn value(&self, tag: &str) -> Option<&Value> {
        self.settings.get(tag).map(|setting| &setting.value)
    }

    pub fn len(&self) -> usize {
        self.settings.len()
    }

    pub fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.settings.retain(|tag, _| keep(tag));
    }

    /// Checks the file against a device, and spells its values as the device does. Removes the tags that a backup must
    /// not hold, and returns their names.
    pub fn check_against(&mut self, device: &DeviceInfo, tags: &Tags) -> Result<Vec<String>, Vec<ConfigError>> {
        let (id, profile) = (&device.id, self.profile.get_ref());
        if !profile.trim().eq_ignore_ascii_case(&device.profile) {
            let cause = format!(
                "these settings are for the profile {profile}, but {id} has {}; choose another device, or change this \
                 line if the two mean the same by their tags",
                device.profile
            );
            return Err(vec![self.source.error_at(self.profile.span().start, cause)]);
        }
        let is_hazardous =
            |tag: &TagInfo, value: &Value| spelled(tag, value).is_ok_and(|value| tag.hazardous_values.contains(&value));
        let dropped = self.settings.extract_if(.., |name, Setting { value, .. }| {
            tags.get(name)
                .is_some_and(|tag| !tag.backup || is_hazardous(tag, value))
        });
        let dropped = dropped.map(|(name, _)| name).collect();
        let mut problems = Vec::new();
        for (name, Setting { value, .. }) in &mut self.settings {
            match tags.get(name).map(|tag| spelled(tag, value)) {
                Some(Ok(proper)) => *value = proper,
                Some(Err(wanted)) => {
                    problems.push(SettingError {
                        tag: name.clone(),
                        cause: format!("{name} takes {wanted}, not {}", literal(value)),
                    });
                }
                None if problems.len() > MAX_ERRORS => problems.push(SettingError {
                    tag: name.clone(),
                    cause: String::new(),
                }),
                None => {
                    let fix = match text::did_you_mean(name, tags.iter().map(|tag| tag.tag.as_str())) {
                        suggestion if suggestion.is_empty() => "; check its options, or use --exclude".to_owned(),
                        suggestion => suggestion,
                    };
                    problems.push(SettingError {
                        tag: name.clone(),
                        cause: format!("{id} has no tag {name}{fix}"),
                    });
                }
            }
        }
        if problems.is_empty() {
            Ok(dropped)
        } else {
            Err(self.errors(problems))
        }
    }

    /// Turns each problem into an error at the line of its tag.
    pub fn errors(&self, problems: Vec<SettingError>) -> Vec<ConfigError> {
        let unplaced = |cause| ConfigError {
            file: self.source.name.clone(),
            line: None,
            cause,
        };
        let more = problems.len().saturating_sub(MAX_ERRORS);
        let placed = problems
            .into_iter()
            .take(MAX_ERRORS)
            .map(|SettingError { tag, cause }| match self.settings.get(&tag) {
                Some(Setting { offset, .. }) => self.source.error_at(*offset, cause),
                None => unplaced(cause),
            });
        let mut errors: Vec<_> = placed.collect();
        errors.sort_by_key(|error| error.line);
        errors.extend((more > 0).then(|| unplaced(format!("and {more} more"))));
        errors
    }
}

/// Collects the settings of a table. A dotted name without quotes is parsed as nested tables, and means the same.
fn flatten(
    source: &Source,
    group: &str,
    table: &DeTable,
    settings: &mut BTreeMap<String, Setting>,
) -> Result<(), ConfigError> {
    for (key, value) in table {
        let (name, offset) = (
            format!("{group}{}", key.get_ref().trim().to_lowercase()),
            value.span().start,
        );
        if name.len() > MAX_NAME_LENGTH {
            return Err(source.error_at(offset, "this name is too long for a tag; is it the right file?"));
        }
        let value = match value.get_ref() {
            DeValue::Table(inner) => {
                flatten(source, &format!("{name}."), inner, settings)?;
                continue;
            }
            DeValue::Boolean(state) => Some(Value::Bool(*state)),
            DeValue::String(text) => Some(Value::text(text.trim())),
            DeValue::Integer(number) => i128::from_str_radix(number.as_str(), number.radix())
                .ok()
                .map(Value::integer),
            DeValue::Float(number) => Value::parse_number(number.as_str()),
            DeValue::Datetime(_) | DeValue::Array(_) => None,
        };
        let unfit = || {
            source.error_at(
                offset,
                format!("{name} must be a finite number, true, false or a name in quotes"),
            )
        };
        if settings
            .insert(
                name.clone(),
                Setting {
                    value: value.ok_or_else(unfit)?,
                    offset,
                },
            )
            .is_some()
        {
            return Err(source.error_at(offset, format!("{name} is given twice; remove one of the lines")));
        }
    }
    Ok(())
}

/// `value` as the tag would show it. The error says what the tag takes instead.
fn spelled(tag: &TagInfo, value: &Value) -> Result<Value, String> {
    let given = value.to_string();
    match tag.value_type {
        ValueType::Boolean => given
            .to_lowercase()
            .parse()
            .map(Value::Bool)
            .map_err(|_| "true or false".to_owned()),
        ValueType::Choice => match tag.choices.iter().find(|choice| choice.eq_ignore_ascii_case(&given)) {
            Some(choice) => Ok(Value::text(choice)),
            None => Err(format!("one of {}", text::list(&tag.choices))),
        },
        ValueType::Number if value.as_f64().is_some() => Ok(value.clone()),
        ValueType::Number => Value::parse_number(&given)
            .or_else(|| tag.special.get(&given.to_lowercase()).cloned())
            .ok_or_else(|| "a number".to_owned()),
        ValueType::Text => Ok(value.clone()),
    }
}

/// The file for `settings`. One with no value becomes a comment that says why.
pub fn render(device: &DeviceInfo, settings: &[&TagInfo], now: Time) -> String {
    let instrument = format!("{} {}", device.maker, device.model);
    let title = [device.name.as_str(), instrument.trim()]
        .into_iter()
        .filter(|part| !part.is_empty());
    let mut file = format!(
        "# Settings of {}\n# Compare with `tagwire settings diff`, restore with `tagwire settings apply`.\n\n\
         profile = {}\ndevice = {}\nexported = {now}\n\n[settings]\n",
        text::plain(&text::list(title)),
        quoted(&device.profile),
        quoted(&device.id),
    );
    let assignment = |tag: &&TagInfo| match &tag.value {
        Some(value) => format!("{} = {}", quoted(&tag.tag), literal(value)),
        None => format!("# {} is {}", quoted(&tag.tag), tag.quality),
    };
    for group in settings.chunk_by(|a, b| group_of(a) == group_of(b)) {
        let assignments: Vec<_> = group.iter().map(assignment).collect();
        // Round up to a tab stop, so that a changed value seldom moves the comments on the lines around it.
        let width = assignments
            .iter()
            .map(String::len)
            .max()
            .unwrap_or(0)
            .next_multiple_of(8);
        if !file.ends_with("[settings]\n") {
            file.push('\n');
        }
        for (tag, assignment) in group.iter().zip(assignments) {
            let remark = text::plain(&remark(tag));
            let line = if remark.is_empty() {
                assignment
            } else {
                format!("{assignment:width$}  # {remark}")
            };
            file.extend([line.as_str(), "\n"]);
        }
    }
    file
}

fn group_of(tag: &TagInfo) -> &str {
    tag.tag.rsplit_once('.').map_or("", |(group, _)| group)
}

fn remark(tag: &TagInfo) -> String {
    let special = tag
        .special
        .iter()
        .find(|(_, number)| Some(*number) == tag.value.as_ref());
    let unit = special.map(|(meaning, _)| meaning).or(tag.unit.as_ref());
    let parts = [unit, tag.label.as_ref(), Some(&tag.description)];
    parts
        .into_iter()
        .flatten()
        .filter(|part| !part.is_empty())
        .cloned()
        .collect::<Vec<_>>()
        .join("; ")
}

fn literal(value: &Value) -> String {
    match value {
        Value::Text(text) => quoted(text),
        // Other TOML readers stop at 64 signed bits.
        Value::Uint(number) => quoted(&number.to_string()),
        Value::Float(number) => format!("{number:?}"),
        Value::Bool(_) | Value::Int(_) => value.to_string(),
    }
}

fn quoted(text: &str) -> String {
    toml::Value::from(text::plain(text)).to_string()
}
