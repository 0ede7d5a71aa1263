//! Fitting a profile's tags to a site: exclusions, labels, deadbands, limits.

use std::rc::Rc;

use super::expand::Draft;
use super::file::TagSpec;
use super::{AlarmLimit, MAX_PROFILE_ERRORS, ProfileError, Site, TagOverride};
use crate::model::text::{self, NameIndex};
use crate::model::{Kind, ValueType};

/// Applies `site`, and moves the hidden drafts to the end.
pub fn fit(drafts: &mut Vec<Draft>, site: &Site) -> Vec<ProfileError> {
    let mut errors = Vec::new();
    let unmatched = |key: &[&str], pattern: &str, drafts: &[Draft]| {
        let hint = text::did_you_mean(
            pattern,
            drafts
                .iter()
                .filter(|draft| !draft.hidden)
                .map(|draft| draft.name.as_str()),
        );
        ProfileError::InDevice {
            key: key.iter().map(|part| (*part).to_owned()).collect(),
            cause: format!("{pattern} matches no tag of this device{hint}"),
        }
    };
    let index = NameIndex::new(drafts.iter().map(|draft| draft.name.as_str()));
    let selected = |pattern: &str, drafts: &[Draft]| -> Vec<usize> {
        index
            .candidates(pattern)
            .filter(|position| selects(pattern, &drafts[*position].name))
            .collect()
    };
    for table in &site.tags {
        if errors.len() >= MAX_PROFILE_ERRORS {
            return errors;
        }
        let mut chosen = selected(&table.pattern, drafts);
        chosen.retain(|position| !drafts[*position].hidden);
        if chosen.is_empty() {
            errors.push(unmatched(&["tag", &table.pattern], &table.pattern, drafts));
            continue;
        }
        let mut any_number = false;
        for position in chosen {
            let draft = &mut drafts[position];
            label(draft, table);
            if draft.spec.kind != Some(Kind::Command) {
                draft.overrides.write_mode = table.write_mode.or(draft.overrides.write_mode);
            }
            if draft.spec.value_type() == ValueType::Number {
                any_number = true;
                merge(&mut draft.overrides, table);
            }
        }
        if !any_number && needs_number(table) {
            let cause = format!(
                "{} is not a number, so it takes only a label or a write_mode",
                table.pattern
            );
            errors.push(ProfileError::InDevice {
                key: vec!["tag".to_owned(), table.pattern.clone()],
                cause,
            });
        }
    }
    for pattern in &site.exclude {
        if errors.len() >= MAX_PROFILE_ERRORS {
            return errors;
        }
        let excluded = selected(pattern, drafts);
        if excluded.is_empty() {
            errors.push(unmatched(&["exclude"], pattern, drafts));
        }
        excluded.into_iter().for_each(|position| drafts[position].hidden = true);
    }
    let alarms: Vec<_> = drafts
        .iter()
        .filter(|draft| !draft.hidden)
        .flat_map(|draft| [alarm(draft, Side::High), alarm(draft, Side::Low)])
        .flatten()
        .collect();
    drafts.extend(alarms);
    drafts.sort_by_key(|draft| draft.hidden);
    errors
}

/// Whether the table has a key that only a number can take.
fn needs_number(table: &TagOverride) -> bool {
    let TagOverride {
        pattern: _,
        label: _,
        write_mode: _,
        deadband,
        min,
        max,
        high,
        low,
        hysteresis,
        delay,
    } = table;
    [deadband, high, low, hysteresis].iter().any(|key| key.is_some())
        || min.is_some()
        || max.is_some()
        || delay.is_some()
}

/// A pattern selects the tags that it matches, and those in the group that it names.
pub fn selects(pattern: &str, name: &str) -> bool {
    text::matches(pattern, name) || in_group(pattern, name).is_some()
}

/// What is left of `name` after the group.
fn in_group<'a>(group: &str, name: &'a str) -> Option<&'a str> {
    name.strip_prefix(group)?.strip_prefix('.')
}

fn label(draft: &mut Draft, table: &TagOverride) {
    let Some(label) = &table.label else { return };
    draft.label = Some(match in_group(table.pattern.trim_end_matches(".*"), &draft.name) {
        // A tag's own label wins over its group's, whichever comes first in the file.
        Some(_) if draft.overrides.label.is_some() => return,
        Some(rest) => format!("{label} {}", rest.replace(['.', '_'], " ")),
        None => draft.overrides.label.insert(label.clone()).clone(),
    });
}

fn merge(into: &mut TagOverride, table: &TagOverride) {
    into.deadband = table.deadband.or(into.deadband);
    into.min = table.min.clone().or(into.min.take());
    into.max = table.max.clone().or(into.max.take());
    into.high = table.high.or(into.high);
    into.low = table.low.or(into.low);
    into.hysteresis = table.hysteresis.or(into.hysteresis);
    into.delay = table.delay.or(into.delay);
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    High,
    Low,
}

/// The alarm tag for one of the site's limits, if that limit is set.
fn alarm(watched: &Draft, side: Side) -> Option<Draft> {
    let (limit, suffix, relation) = match side {
        Side::High => (watched.overrides.high?, "high_alarm", "above"),
        Side::Low => (watched.overrides.low?, "low_alarm", "below"),
    };
    let title = watched.label.as_deref().unwrap_or(&watched.name);
    let spec = TagSpec {
        description: Some(format!("{title} is {relation} {limit}")),
        kind: Some(Kind::Live),
        boolean: Some(true),
        alarm: Some(true),
        primary: Some(true),
        cause: Some(watched.name.clone()),
        ..TagSpec::default()
    };
    let rule = AlarmLimit {
        high: side == Side::High,
        limit,
        hysteresis: watched.overrides.hysteresis.unwrap_or(0.0),
        delay: watched.overrides.delay.unwrap_or_default(),
    };
    let mut draft = Draft::new(format!("{}.{suffix}", watched.name), Rc::new(spec), watched.offset);
    draft.limit = Some(rule);
    Some(draft)
}
