//! The keys of a device that fit its tags to the site: `options`, `exclude` and `[device.ID.tag."PATTERN"]`.

use std::cmp::Ordering;
use std::time::Duration;

use super::section::Section;
use crate::model::Value;
use crate::profile::{Site, TagOverride};

const KEYS: [&str; 9] = [
    "label",
    "deadband",
    "min",
    "max",
    "write_mode",
    "high",
    "low",
    "hysteresis",
    "delay",
];
const MAX_PATTERN_LENGTH: usize = 1000;
const MAX_TAG_TABLES: usize = 10_000;

pub fn read(device: &Section) -> Site {
    let mut tags = Vec::new();
    let all = device.section("tag");
    for pattern in all.keys() {
        if all.has_table(pattern) {
            collect(pattern.trim().to_owned(), &all.section(pattern), &mut tags);
        } else {
            all.error(
                pattern,
                format!("{pattern} belongs to no tag; put it under [device.ID.tag.\"NAME\"]"),
            );
        }
    }
    if tags.len() > MAX_TAG_TABLES {
        device.error(
            "tag",
            format!("a device takes at most {MAX_TAG_TABLES} tag tables; join some with * patterns"),
        );
        tags.clear();
    }
    Site {
        options: device
            .get("options", "a table, as in { max_gap = 4 }")
            .unwrap_or_default(),
        exclude: device.texts("exclude"),
        tags,
    }
}

/// Without quotes, TOML takes `tag.ch1.temperature` for a table within a table; it means the same.
fn collect(pattern: String, section: &Section, tables: &mut Vec<TagOverride>) {
    if pattern.len() > MAX_PATTERN_LENGTH {
        return section.error("", format!("a pattern takes at most {MAX_PATTERN_LENGTH} characters"));
    }
    let (inner, own): (Vec<_>, Vec<_>) = section.keys().partition(|key| section.has_table(key));
    own.iter()
        .filter(|key| !KEYS.contains(key))
        .for_each(|key| section.reject(key, &KEYS));
    if !own.is_empty() {
        tables.push(read_override(pattern.clone(), section));
    }
    for key in inner {
        collect(format!("{pattern}.{key}"), &section.section(key), tables);
    }
}

fn read_override(pattern: String, section: &Section) -> TagOverride {
    let number = |key: &str| {
        let wanted = "a number, without quotes";
        let value: Value = (!section.has_table(key)).then(|| section.get(key, wanted))??;
        section.accept(
            key,
            value
                .as_f64()
                .map(|_| value)
                .ok_or_else(|| format!("{key} takes {wanted}")),
        )
    };
    let float = |key: &str| number(key)?.as_f64();
    let width = |key: &str| {
        let width = float(key)?;
        section.accept(
            key,
            (width >= 0.0)
                .then_some(width)
                .ok_or_else(|| format!("{key} takes a number from 0 up")),
        )
    };
    let table = TagOverride {
        pattern,
        label: section.text("label").filter(|label| !label.trim().is_empty()),
        deadband: width("deadband"),
        min: number("min"),
        max: number("max"),
        write_mode: section.parsed("write_mode", str::parse),
        high: float("high"),
        low: float("low"),
        hysteresis: width("hysteresis"),
        delay: section.duration("delay", Duration::ZERO..=Duration::MAX),
    };
    if let (Some(min), Some(max)) = (&table.min, &table.max)
        && min.compare(max) == Some(Ordering::Greater)
    {
        section.error(
            "min",
            format!("min {min} is above max {max}, so nothing could be written; swap them"),
        );
    }
    if let (Some(low), Some(high)) = (table.low, table.high)
        && low >= high
    {
        section.error(
            "low",
            format!("low {low} is not below high {high}, so no value is normal; swap them"),
        );
    }
    table
}
