//! Reading a table key by key, so that one mistake does not hide the next.

use std::cell::RefCell;
use std::ops::RangeInclusive;
use std::time::Duration;

use serde::de::{DeserializeOwned, IntoDeserializer};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::model::source::{ConfigError, MAX_ERRORS, Source};
use crate::model::{format_duration, parse_duration, text};

const MAX_ID: usize = 64;
const MAX_TEXT: usize = 1000;
const MAX_LIST: usize = 10_000;

/// All that is wrong with a configuration and the files that it names.
pub struct Report<'a> {
    source: &'a Source,
    mistakes: RefCell<Vec<ConfigError>>,
    warnings: RefCell<Vec<ConfigError>>,
}

impl<'a> Report<'a> {
    pub fn new(source: &'a Source) -> Self {
        Self { source, mistakes: RefCell::default(), warnings: RefCell::default() }
    }

    pub fn is_full(&self) -> bool {
        self.mistakes.borrow().len() >= MAX_ERRORS
    }

    pub fn add(&self, mistake: ConfigError) {
        add_once(&self.mistakes, || mistake);
    }

    pub fn warn(&self, warning: ConfigError) {
        add_once(&self.warnings, || warning);
    }

    /// The warnings; or the mistakes, the configuration's own first, in the order of their lines.
    pub fn finish(self) -> Result<Vec<ConfigError>, Vec<ConfigError>> {
        let is_full = self.is_full();
        let mut mistakes = self.mistakes.into_inner();
        mistakes.sort_by_key(|mistake| (mistake.file != self.source.name, mistake.file.clone(), mistake.line));
        if is_full {
            let cause = format!("checking stopped after {MAX_ERRORS} mistakes; mend these and check again");
            mistakes.push(ConfigError { file: self.source.name.clone(), line: None, cause });
        }
        if mistakes.is_empty() { Ok(self.warnings.into_inner()) } else { Err(mistakes) }
    }
}

fn add_once(list: &RefCell<Vec<ConfigError>>, make: impl FnOnce() -> ConfigError) {
    let mut list = list.borrow_mut();
    if list.len() < MAX_ERRORS {
        let mistake = make();
        if !list.contains(&mistake) {
            list.push(mistake);
        }
    }
}

/// One table. A getter gives `None` for a key that is absent, and for one that it has reported as wrong.
pub struct Section<'a> {
    report: &'a Report<'a>,
    /// The table's name, such as `device.pump`.
    title: String,
    offset: usize,
    table: Option<&'a DeTable<'a>>,
}

impl<'a> Section<'a> {
    pub fn root(report: &'a Report<'a>, table: &'a DeTable<'a>) -> Self {
        Self { report, title: String::new(), offset: 0, table: Some(table) }
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> {
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        keys.map(|key| &**key.get_ref()).take_while(|_| !self.is_past_reporting())
    }

    /// Whether there are so many mistakes that looking for more is wasted.
    pub fn is_past_reporting(&self) -> bool {
        self.report.is_full()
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
        let (mut table, mut offset) = (self.table, self.offset);
        for part in path {
            let Some((key, value)) = table.and_then(|table| table.get_key_value(*part)) else { break };
            (table, offset) = (value.get_ref().as_table(), key.span().start);
        }
        offset
    }

    fn mistake(&self, path: &[&str], cause: &str) -> ConfigError {
        let cause = if self.title.is_empty() { cause.to_owned() } else { format!("{}: {cause}", self.title) };
        self.report.source.error_at(self.offset_of(path), cause)
    }

    pub fn complain(&self, key: &str, cause: impl AsRef<str>) {
        self.complain_within(&[key], cause);
    }

    pub fn complain_within(&self, path: &[&str], cause: impl AsRef<str>) {
        add_once(&self.report.mistakes, || self.mistake(path, cause.as_ref()));
    }

    pub fn warn(&self, key: &str, cause: impl AsRef<str>) {
        add_once(&self.report.warnings, || self.mistake(&[key], cause.as_ref()));
    }

    /// Reports `outcome` at the key if it is an error.
    pub fn accept<T>(&self, key: &str, outcome: Result<T, String>) -> Option<T> {
        outcome.map_err(|cause| self.complain(key, cause)).ok()
    }

    /// Reports every key but these.
    pub fn allow(&self, known: &[&str]) {
        self.keys().filter(|key| !known.contains(key)).for_each(|key| self.reject(key, known));
    }

    pub fn reject(&self, key: &str, known: &[&str]) {
        let mend = match text::nearest(key, known.iter().copied()) {
            Some(near) => format!("did you mean {near}?"),
            None => format!("the keys here are {}", text::list(known)),
        };
        self.complain(key, format!("unknown key {key}; {mend}"));
    }

    pub fn require(&self, key: &str, example: &str) {
        if self.table.is_some() && !self.has(key) {
            self.complain(key, format!("{key} is missing; add it, as in {key} = {example}"));
        }
    }

    fn child(&self, key: &str, offset: usize, table: Option<&'a DeTable<'a>>) -> Self {
        let title = if self.title.is_empty() { key.to_owned() } else { format!("{}.{key}", self.title) };
        Self { report: self.report, title, offset, table }
    }

    /// The table under `key`; an empty one if there is none.
    pub fn section(&self, key: &str) -> Self {
        let table = self.value(key).and_then(|value| value.get_ref().as_table());
        let child = self.child(key, self.offset_of(&[key]), table);
        if table.is_none() && self.has(key) {
            self.complain(key, format!("{key} must be a table; write its keys under [{}]", child.title));
        }
        child
    }

    /// The tables `[[key]]`.
    pub fn sections(&self, key: &str) -> Vec<Self> {
        let Some(value) = self.value(key) else { return Vec::new() };
        let child = |entry: &'a Spanned<DeValue<'a>>| {
            Some(self.child(key, entry.span().start, Some(entry.get_ref().as_table()?)))
        };
        let children = value.get_ref().as_array().and_then(|entries| entries.iter().map(child).collect());
        children.unwrap_or_else(|| {
            self.complain(key, format!("start each {key} with [[{}.{key}]], in double brackets", self.title));
            Vec::new()
        })
    }

    /// The tables `[bus.ID]` or `[device.ID]`, with their ids.
    pub fn members(&self) -> impl Iterator<Item = (&'a str, Self)> {
        self.keys().filter_map(|id| {
            if !self.has_table(id) {
                self.complain(id, format!("{id} stands outside any {0}; put it under [{0}.NAME]", self.title));
                return None;
            }
            if !is_id(id) {
                let rule = format!("up to {MAX_ID} of a-z, 0-9, _ and -, starting with a letter or digit");
                self.complain(id, format!("{id:?} is no id; use {rule}"));
            }
            Some((id, self.section(id)))
        })
    }

    /// `wanted` says what would do. The value is never quoted, since it may be a secret.
    pub fn get<T: DeserializeOwned>(&self, key: &str, wanted: &str) -> Option<T> {
        let value = T::deserialize(self.value(key)?.clone().into_deserializer());
        self.accept(key, value.map_err(|_| format!("{key} takes {wanted}")))
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key, "true or false, without quotes")
    }

    pub fn text(&self, key: &str) -> Option<String> {
        let text: String = self.get(key, "text in quotes")?;
        let fits = text.chars().count() <= MAX_TEXT;
        self.accept(key, fits.then_some(text).ok_or_else(|| format!("{key} takes at most {MAX_TEXT} characters")))
    }

    /// A list of texts without the blanks around each; empty if there is none.
    pub fn texts(&self, key: &str) -> Vec<String> {
        let texts: Vec<String> = self.get(key, "a list of texts, as in [\"one\", \"two\"]").unwrap_or_default();
        if texts.len() > MAX_LIST || texts.iter().any(|text| text.len() > MAX_TEXT) {
            self.complain(key, format!("{key} takes at most {MAX_LIST} entries of {MAX_TEXT} characters"));
            return Vec::new();
        }
        texts.iter().map(|text| text.trim().to_owned()).collect()
    }

    /// Text without the blanks around it, as `parse` reads it. The error goes on from the key's name.
    pub fn parsed<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T, String>) -> Option<T> {
        self.accept(key, parse(self.text(key)?.trim()).map_err(|cause| format!("{key} {cause}")))
    }

    pub fn whole<T>(&self, key: &str, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + std::fmt::Display,
    {
        let number: i64 = self.get(key, "a whole number, without quotes")?;
        let within = T::try_from(number).ok().filter(|number| range.contains(number));
        let outside = || format!("{key} {number} is out of range; use {} to {}", range.start(), range.end());
        self.accept(key, within.ok_or_else(outside))
    }

    pub fn duration(&self, key: &str, range: RangeInclusive<Duration>) -> Option<Duration> {
        let text: String = self.get(key, "a number and a unit in quotes, as in \"500ms\", \"5s\" or \"90d\"")?;
        let duration = self.accept(key, parse_duration(&text).map_err(|cause| format!("{key}: {cause}")))?;
        let nearest = duration.clamp(*range.start(), *range.end());
        if nearest != duration {
            let (fault, side) = if duration < nearest { ("short", "least") } else { ("long", "most") };
            self.complain(key, format!("{key} {text} is too {fault}; use at {side} {}", format_duration(nearest)));
            return None;
        }
        Some(duration)
    }
}

pub fn is_id(id: &str) -> bool {
    id.len() <= MAX_ID
        && id.starts_with(|c: char| c.is_ascii_alphanumeric())
        && id.bytes().all(|c| matches!(c, b'a'..=b'z' | b'0'..=b'9' | b'_' | b'-'))
}
