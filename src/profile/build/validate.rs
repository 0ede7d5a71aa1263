//! Errors that would otherwise go unnoticed: keys without effect, and values that their tag cannot hold.

use std::cmp::Ordering;

use crate::model::{Kind, Value, ValueType, text};
use crate::profile::file::{Header, ProfileFile, Stride, TagAccess, TagSpec};
use crate::profile::{Bound, DriverKind, Limits, Tag};

pub fn check_header(header: &Header) -> Result<(), String> {
    const FORMATS: [&str; 6] = ["8N1", "8E1", "8O1", "8N2", "8E2", "8O2"];
    if let Some(format) = header.formats.iter().find(|format| !FORMATS.contains(&format.as_str())) {
        return Err(format!("formats takes {}, not {format:?}", text::list(FORMATS)));
    }
    let possible = header.protocol.addresses();
    match header.addresses {
        Some([lowest, highest]) if lowest > highest || !possible.contains(&lowest) || !possible.contains(&highest) => {
            let (first, last) = possible.into_inner();
            Err(format!(
                "addresses gives the lowest and then the highest, within {first} to {last} for this protocol"
            ))
        }
        _ if header.modules > 0 && !header.protocol.has_modules() => {
            Err("only a Modbus instrument can have modules".to_owned())
        }
        _ => Ok(()),
    }
}

/// Whether each of a tag's keys has an effect, given the others.
pub fn check_keys(spec: &TagSpec, file: &ProfileFile) -> Result<(), String> {
    let value_type = spec.value_type();
    let is_command = spec.kind == Some(Kind::Command);
    let scaled = spec
        .case
        .iter()
        .any(|case| case.scale.is_some() || case.offset.is_some())
        || spec.scale.is_some()
        || spec.offset.is_some()
        || spec.zero.is_some()
        || spec.divide_by.is_some();
    let limited = spec.min.is_some() || spec.max.is_some() || spec.between.is_some() || spec.rules.is_some();
    let writable = is_command || spec.access.is_some();
    let errors = [
        (
            spec.alarm == Some(true) && value_type != ValueType::Boolean,
            "only a boolean can be an alarm",
        ),
        (
            spec.invert == Some(true) && value_type != ValueType::Boolean,
            "only a boolean can be inverted",
        ),
        (
            scaled && value_type != ValueType::Number,
            "only a number has a scale, offset, zero or divide_by",
        ),
        (
            limited && value_type != ValueType::Number,
            "only a number has min, max, between or rules",
        ),
        (
            spec.case.iter().any(|case| case.invert.is_some()) && (value_type != ValueType::Boolean || writable),
            "a case can invert only a read-only boolean",
        ),
        (
            (!spec.valid.is_empty() || spec.saturates.is_some()) && value_type != ValueType::Number,
            "only a number has valid or saturates",
        ),
        (spec.bit.is_some() && spec.bits.is_some(), "give bit or bits, not both"),
        (
            spec.hazardous == Some(true) && !writable,
            "only a tag that is written can be hazardous; add access = \"rw\"",
        ),
        (
            (spec.write_mode.is_some() || spec.hazardous_values.is_some() || spec.requires.is_some())
                && (is_command || !writable),
            "write_mode, hazardous_values and requires are for a value with access = \"rw\"",
        ),
        (
            spec.write.is_some() && spec.access != Some(TagAccess::ReadWrite),
            "write needs access = \"rw\"",
        ),
        (!spec.send.is_empty() && !is_command, "send needs kind = \"command\""),
    ];
    if let Some((_, cause)) = errors.iter().find(|(made, _)| *made) {
        return Err((*cause).to_owned());
    }
    if let Some(Stride::Each(strides)) = &spec.stride
        && let Some(name) = strides.keys().find(|name| !file.repeat.contains_key(*name))
    {
        let hint = text::did_you_mean(name, file.repeat.keys().map(String::as_str));
        return Err(format!("stride names {name}, which [repeat] does not have{hint}"));
    }
    Ok(())
}

/// A tag that is marked `derived` needs a driver that works out its value.
pub fn check_derived(spec: &TagSpec, driver: Option<&DriverKind>, drivers: &[DriverKind]) -> Result<(), String> {
    if spec.derived != Some(true) || driver.is_some_and(|kind| kind.derives_tags) {
        return Ok(());
    }
    let able = drivers.iter().filter(|kind| kind.derives_tags).map(|kind| kind.name);
    Err(format!(
        "only the driver {} derives tags",
        able.collect::<Vec<_>>().join(" or ")
    ))
}

/// Whether the tag can hold every value that its keys name.
pub fn check_values(tag: &Tag) -> Result<(), String> {
    if let Some((lowest, highest)) = tag.wire().and_then(|wire| wire.coding.counts(0))
        // They are in the order of their codes.
        && let Some((name, code)) = tag.choices.first().into_iter().chain(tag.choices.last()).find(|(_, code)| !(lowest..=highest).contains(&(*code).into()))
    {
        return Err(format!(
            "the choice {name} is {code}, but this address holds only {lowest} to {highest}"
        ));
    }
    let can_be = |value: &Value| match (tag.value_type(), value) {
        (ValueType::Choice, Value::Text(name)) => tag.choices.iter().any(|(choice, _)| choice == name),
        (ValueType::Boolean, Value::Bool(_)) => true,
        (value_type, value) => value_type == ValueType::Number && value.as_f64().is_some(),
    };
    let limits = || tag.cases.iter().filter_map(|case| case.limits.as_deref());
    let special = limits()
        .flat_map(|limits| limits.special.iter().flatten())
        .map(|(_, value)| value);
    let except = limits().flat_map(|limits| limits.except.iter().flatten());
    let stop = tag.writing.iter().flat_map(|writing| &writing.stop_value);
    let required = tag.requirements().iter().flat_map(|requirement| &requirement.values);
    if let Some(value) = special
        .chain(except)
        .chain(stop)
        .chain(tag.hazardous_values())
        .chain(required)
        .find(|value| !can_be(value))
    {
        return Err(format!("it is never {value}"));
    }
    limits().try_for_each(check_range)
}

/// The values of `raw` in the tag's quality rules that it can never have.
pub fn unmatchable_sentinels(tag: &Tag) -> impl Iterator<Item = &Value> {
    let clauses = tag
        .quality
        .iter()
        .flat_map(|rule| &rule.when.0)
        .filter(|clause| clause.subject.is_none());
    let patterns = clauses.flat_map(|clause| &clause.any_of);
    patterns.filter(|pattern| !tag.wire().is_some_and(|wire| wire.coding.can_match(pattern)))
}

fn check_range(limits: &Limits) -> Result<(), String> {
    fn fixed(bounds: &Option<Vec<Bound>>) -> impl Iterator<Item = &Value> {
        bounds.iter().flatten().filter_map(|bound| {
            if let Bound::Fixed(value) = bound {
                Some(value)
            } else {
                None
            }
        })
    }
    if limits.step.is_some_and(|step| step.is_sign_negative()) {
        return Err("step must be above 0".to_owned());
    }
    let order = |a: &&Value, b: &&Value| a.compare(b).unwrap_or(Ordering::Equal);
    match (fixed(&limits.min).max_by(order), fixed(&limits.max).min_by(order)) {
        (Some(min), Some(max)) if order(&min, &max).is_gt() => Err(format!("min {min} lies above max {max}")),
        _ => Ok(()),
    }
}
