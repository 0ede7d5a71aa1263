//! Reading a table key by key, so that one error does not hide the next.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::model::source::{ConfigError, MAX_ERRORS, Source};
use crate::model::{format_duration, parse_duration, text};

const MAX_ID_LENGTH: usize = 64;
const MAX_TEXT_LENGTH: usize = 1000;
const MAX_LIST_LENGTH: usize = 10_000;

/// All that is wrong with a configuration and the files that it names.
pub struct Diagnostics<'a> {
    source: &'a Source,
    errors: RefCell<Vec<ConfigError>>,
    warnings: RefCell<Vec<ConfigError>>,
}

impl<'a> Diagnostics<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self {
            source,
            errors: RefCell::default(),
            warnings: RefCell::default(),
        }
    }

    pub fn is_full(&self) -> bool {
        self.errors.borrow().len() >= MAX_ERRORS
    }

    pub fn add(&self, error: ConfigError) {
        add_once(&self.errors, || error);
    }

    pub fn warn(&self, warning: ConfigError) {
        add_once(&self.warnings, || warning);
    }

    /// Returns the warnings if there is no error. Errors are sorted by file and line, with the configuration first.
    pub fn finish(self) -> Result<Vec<ConfigError>, Vec<ConfigError>> {
        let is_full = self.is_full();
        let mut errors = self.errors.into_inner();
        errors.sort_by_key(|error| (error.file != self.source.name, error.file.clone(), error.line));
        if is_full {
            let cause = format!("checking stopped after {MAX_ERRORS} errors; fix these and check again");
            errors.push(ConfigError {
                file: self.source.name.clone(),
                line: None,
                cause,
            });
        }
        if errors.is_empty() {
            Ok(self.warnings.into_inner())
        } else {
            Err(errors)
        }
    }
}

fn add_once(list: &RefCell<Vec<ConfigError>>, make: impl FnOnce() -> ConfigError) {
    let mut list = list.borrow_mut();
    if list.len() < MAX_ERRORS {
        let error = make();
        if !list.contains(&error) {
            list.push(error);
        }
    }
}

/// One table. A getter gives `None` for a key that is absent, and for one that it has reported as wrong.
pub struct Section<'a> {
    diagnostics: &'a Diagnostics<'a>,
    /// The table's name, such as `device.pump`.
    title: String,
    offset: usize,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    pub fn root(diagnostics: &'a Diagnostics<'a>, table: &'a DeTable<'a>) -> Self {
        Self {
            diagnostics,
            title: String::new(),
            offset: 0,
            table: Some(table),
        }
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> {
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        keys.map(|key| &**key.get_ref()).take_while(|_| !self.has_max_errors())
    }

    /// Whether no further error would be reported, so that checking can stop.
    pub fn has_max_errors(&self) -> bool {
        self.diagnostics.is_full()
    }

    fn value(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.table?.get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.value(key).is_some()
    }

    pub fn has_table(&self, key: &str) -> bool {
        self.value(key).is_some_and(|value| value.get_ref().is_table())
    }

    /// Where the key at `path` stands, or else the nearest table around it.
    fn offset_of(&self, path: &[&str]) -> usize {
        let mut table = self.table;
        let mut offset = self.offset;
        for part in path {
            let Some((key, value)) = table.and_then(|table| table.get_key_value(*part)) else {
                break;
            };
            table = value.get_ref().as_table();
            offset = key.span().start;
        }
        offset
    }

    fn locate(&self, path: &[&str], cause: &str) -> ConfigError {
        let cause = if self.title.is_empty() {
            cause.to_owned()
        } else {
            format!("{}: {cause}", self.title)
        };
        self.diagnostics.source.error_at(self.offset_of(path), cause)
    }

    pub fn error(&self, key: &str, cause: impl AsRef<str>) {
        self.error_within(&[key], cause);
    }

    pub fn error_within(&self, path: &[&str], cause: impl AsRef<str>) {
        add_once(&self.diagnostics.errors, || self.locate(path, cause.as_ref()));
    }

    pub fn warn(&self, key: &str, cause: impl AsRef<str>) {
        add_once(&self.diagnostics.warnings, || self.locate(&[key], cause.as_ref()));
    }

    /// Reports `outcome` at the key if it is an error.
    pub fn accept<T>(&self, key: &str, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|cause| self.error(key, cause)).ok()
    }

    /// Reports every key that is not one of these.
    pub fn allow(&self, known: &[&str]) {
        self.keys()
            .filter(|key| !known.contains(key))
            .for_each(|key| self.reject(key, known));
    }

    pub fn reject(&self, key: &str, known: &[&str]) {
        let fix = match text::nearest(key, known.iter().copied()) {
            Some(near) => format!("did you mean {near}?"),
            None => format!("the keys here are {}", text::list(known)),
        };
        self.error(key, format!("unknown key {key}; {fix}"));
    }

    pub fn require(&self, key: &str, example: &str) {
        if self.table.is_some() && !self.has(key) {
            self.error(key, format!("{key} is missing; add it, as in {key} = {example}"));
        }
    }

    fn child(&self, key: &str, offset: usize, table: Option<&'a DeTable<'a>>) -> Self {
        let title = if self.title.is_empty() {
            key.to_owned()
        } else {
            format!("{}.{key}", self.title)
        };
        Self {
            diagnostics: self.diagnostics,
            title,
            offset,
            table,
        }
    }

    /// The table under `key`; an empty one if there is none.
    pub fn section(&self, key: &str) -> Self {
        let table = self.value(key).and_then(|value| value.get_ref().as_table());
        let child = self.child(key, self.offset_of(&[key]), table);
        if table.is_none() && self.has(key) {
            self.error(
                key,
                format!("{key} must be a table; write its keys under [{}]", child.title),
            );
        }
        child
    }

    /// The tables `[[key]]`.
    pub fn sections(&self, key: &str) -> Vec<Self> {
        let Some(value) = self.value(key) else {
            return Vec::new();
        };
        let child = |entry: &'a Spanned<DeValue<'a>>| {
            Some(self.child(key, entry.span().start, Some(entry.get_ref().as_table()?)))
        };
        let children = value
            .get_ref()
            .as_array()
            .and_then(|entries| entries.iter().map(child).collect());
        children.unwrap_or_else(|| {
            self.error(
                key,
                format!("start each {key} with [[{}.{key}]], in double brackets", self.title),
            );
            Vec::new()
        })
    }

    /// The tables `[bus.ID]` or `[device.ID]`, with their ids.
    pub fn members(&self) -> impl Iterator<Item = (&'a str, Self)> {
        self.keys().filter_map(|id| {
            if !self.has_table(id) {
                self.error(
                    id,
                    format!("{id} stands outside any {0}; put it under [{0}.NAME]", self.title),
                );
                return None;
            }
            if !is_id(id) {
                let rule = format!("up to {MAX_ID_LENGTH} of a-z, 0-9, _ and -, starting with a letter or digit");
                self.error(id, format!("{id:?} is not a valid id; use {rule}"));
            }
            Some((id, self.section(id)))
        })
    }

    /// `wanted` describes a valid value, for the error. The value is never quoted, since it may be a secret.
    pub fn get<T: DeserializeOwned>(&self, key: &str, wanted: &str) -> Option<T> {
        let value = T::deserialize(self.value(key)?.clone().into_deserializer());
        self.accept(key, value.map_err(|_| format!("{key} takes {wanted}")))
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key, "true or false, without quotes")
    }

    pub fn text(&self, key: &str) -> Option<String> {
        let text: String = self.get(key, "text in quotes")?;
        let fits = text.chars().count() <= MAX_TEXT_LENGTH;
        self.accept(
            key,
            fits.then_some(text)
                .ok_or_else(|| format!("{key} takes at most {MAX_TEXT_LENGTH} characters")),
        )
    }

    /// A list of texts without the blanks around each; empty if there is none.
    pub fn texts(&self, key: &str) -> Vec<String> {
        let texts: Vec<String> = self
            .get(key, "a list of texts, as in [\"one\", \"two\"]")
            .unwrap_or_default();
        if texts.len() > MAX_LIST_LENGTH || texts.iter().any(|text| text.len() > MAX_TEXT_LENGTH) {
            self.error(
                key,
                format!("{key} takes at most {MAX_LIST_LENGTH} entries of {MAX_TEXT_LENGTH} characters"),
            );
            return Vec::new();
        }
        texts.iter().map(|text| text.trim().to_owned()).collect()
    }

    /// Text without the blanks around it, as `parse` reads it. The key's name is put in front of an error.
    pub fn parsed<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.accept(
            key,
            parse(self.text(key)?.trim()).map_err(|cause| format!("{key} {cause}")),
        )
    }

    pub fn whole<T>(&self, key: &str, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + std::fmt::Display,
    {
        let number: i64 = self.get(key, "a whole number, without quotes")?;
        let within = T::try_from(number).ok().filter(|number| range.contains(number));
        let outside = || {
            format!(
                "{key} {number} is out of range; use {} to {}",
                range.start(),
                range.end()
            )
        };
        self.accept(key, within.ok_or_else(outside))
    }

    pub fn duration(&self, key: &str, range: RangeInclusive<Duration>) -> Option<Duration> {
        let text: String = self.get(key, "a number and a unit in quotes, as in \"500ms\", \"5s\" or \"90d\"")?;
        let duration = self.accept(key, parse_duration(&text).map_err(|cause| format!("{key}: {cause}")))?;
        let nearest = duration.clamp(*range.start(), *range.end());
        if nearest != duration {
            let (fault, side) = if duration < nearest {
                ("short", "least")
            } else {
                ("long", "most")
            };
            self.error(
                key,
                format!(
                    "{key} {text} is too {fault}; use at {side} {}",
                    format_duration(nearest)
                ),
            );
            return None;
        }
        Some(duration)
    }
}

pub fn is_id(id: &str) -> bool {
    id.len() <= MAX_ID_LENGTH
        && id.starts_with(|c: char| c.is_ascii_alphanumeric())
        && id.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
}
