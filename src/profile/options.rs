//! A device's `options`, checked against what its profile declares.

use std::collections::BTreeMap;

use super::file::OptionSpec;
use super::{MAX_PROFILE_ERRORS, ProfileError};
use crate::model::{Value, text};

/// Every declared option, given or by default.
pub struct Options(BTreeMap<String, toml::Value>);

impl Options {
    pub(super) fn resolve(
        declared: &BTreeMap<String, OptionSpec>,
        given: &toml::Table,
    ) -> Result<Self, Vec<ProfileError>> {
        let mut options: BTreeMap<_, _> = declared
            .iter()
            .map(|(name, spec)| (name.clone(), spec.default.clone()))
            .collect();
        let mut errors = Vec::new();
        for (name, value) in given {
            if errors.len() >= MAX_PROFILE_ERRORS {
                break;
            }
            let checked = match declared.get(name) {
                Some(spec) => check(spec, value).map_err(|wanted| {
                    let meaning = Some(&spec.description).filter(|text| !text.is_empty());
                    format!(
                        "options.{name} takes {wanted}{}",
                        meaning.map(|text| format!(". {text}")).unwrap_or_default()
                    )
                }),
                None if declared.is_empty() => Err(format!("unknown option {name}; this profile takes none")),
                None => Err(match text::nearest(name, declared.keys().map(String::as_str)) {
                    Some(near) => format!("unknown option {name}; did you mean {near}?"),
                    None => format!(
                        "unknown option {name}; this profile takes {}",
                        text::list(declared.keys())
                    ),
                }),
            };
            match checked {
                Ok(()) => drop(options.insert(name.clone(), value.clone())),
                Err(cause) => errors.push(option_error(name, cause)),
            }
        }
        if errors.is_empty() {
            Ok(Self(options))
        } else {
            Err(errors)
        }
    }

    pub fn get(&self, name: &str) -> Option<&toml::Value> {
        self.0.get(name)
    }

    /// Empty if there is no such list.
    pub fn list(&self, name: &str) -> &[toml::Value] {
        self.get(name)
            .and_then(toml::Value::as_array)
            .map_or(&[], Vec::as_slice)
    }
}

/// An error in the device's option `name`.
pub fn option_error(name: &str, cause: String) -> ProfileError {
    ProfileError::InDevice {
        key: vec!["options".to_owned(), name.to_owned()],
        cause,
    }
}

/// `None` for a list or a table.
pub fn plain(value: &toml::Value) -> Option<Value> {
    value.clone().try_into().ok()
}

/// The error describes a valid value.
fn check(spec: &OptionSpec, value: &toml::Value) -> Result<(), String> {
    let whole_for_float = spec.default.is_float() && value.is_integer();
    if !spec.default.same_type(value) && !whole_for_float {
        let kind = spec.default.type_str().replace("array", "list");
        return Err(format!("a value of type {kind}, such as {}, not {value}", spec.default));
    }
    for entry in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
        if !spec.choices.is_empty() && !spec.choices.contains(entry) {
            return Err(format!("{}, not {entry}", text::list(&spec.choices)));
        }
        let (min, max) = (spec.min.unwrap_or(f64::MIN), spec.max.unwrap_or(f64::MAX));
        if (entry.is_float() || entry.is_integer())
            && !plain(entry)
                .and_then(|number| number.as_f64())
                .is_some_and(|number| (min..=max).contains(&number))
        {
            let limit =
                |word: &str, limit: Option<f64>| limit.map(|limit| format!(" {word} {limit}")).unwrap_or_default();
            return Err(format!(
                "a number{}{}, not {entry}",
                limit("from", spec.min),
                limit("up to", spec.max)
            ));
        }
    }
    Ok(())
}
