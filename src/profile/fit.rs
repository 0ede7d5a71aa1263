//! Fitting a profile's tags to a site: exclusions, labels, deadbands, limits.

use std::rc::Rc;

use super::expand::Draft;
use super::file::TagSpec;
use super::{AlarmLimit, MAX_PROFILE_ERRORS, ProfileError, Site, TagFit};
use crate::model::text::{self, NameIndex};
use crate::model::{Kind, ValueType};

/// Applies `site`, and moves the hidden drafts to the end.
pub fn fit(drafts: &mut Vec<Draft>, site: &Site) -> Vec<ProfileError> {
    let mut flaws = Vec::new();
    let unmatched = |key: &[&str], pattern: &str, drafts: &[Draft]| {
        let hint =
            text::did_you_mean(pattern, drafts.iter().filter(|draft| !draft.hidden).map(|draft| draft.name.as_str()));
        ProfileError::InDevice {
            key: key.iter().map(|part| (*part).to_owned()).collect(),
            cause: format!("{pattern} matches no tag of this device{hint}"),
        }
    };
    let index = NameIndex::new(drafts.iter().map(|draft| draft.name.as_str()));
    let selected = |pattern: &str, drafts: &[Draft]| -> Vec<usize> {
        index.candidates(pattern).filter(|position| selects(pattern, &drafts[*position].name)).collect()
    };
    for fit in &site.tags {
        if flaws.len() >= MAX_PROFILE_ERRORS {
            return flaws;
        }
        let mut chosen = selected(&fit.pattern, drafts);
        chosen.retain(|position| !drafts[*position].hidden);
        if chosen.is_empty() {
            flaws.push(unmatched(&["tag", &fit.pattern], &fit.pattern, drafts));
            continue;
        }
        let mut any_number = false;
        for position in chosen {
            let draft = &mut drafts[position];
            label(draft, fit);
            if draft.spec.kind != Some(Kind::Command) {
                draft.fit.write_mode = fit.write_mode.or(draft.fit.write_mode);
            }
            if draft.spec.value_type() == ValueType::Number {
                any_number = true;
                merge(&mut draft.fit, fit);
            }
        }
        if !any_number
            && *fit
                != (TagFit {
                    pattern: fit.pattern.clone(),
                    label: fit.label.clone(),
                    write_mode: fit.write_mode,
                    ..TagFit::default()
                })
        {
            let cause = format!("{} is not a number, so it takes only a label or a write_mode", fit.pattern);
            flaws.push(ProfileError::InDevice { key: vec!["tag".to_owned(), fit.pattern.clone()], cause });
        }
    }
    for pattern in &site.exclude {
        if flaws.len() >= MAX_PROFILE_ERRORS {
            return flaws;
        }
        let excluded = selected(pattern, drafts);
        if excluded.is_empty() {
            flaws.push(unmatched(&["exclude"], pattern, drafts));
        }
        excluded.into_iter().for_each(|position| drafts[position].hidden = true);
    }
    let alarms: Vec<_> = drafts
        .iter()
        .filter(|draft| !draft.hidden)
        .flat_map(|draft| [alarm(draft, true), alarm(draft, false)])
        .flatten()
        .collect();
    drafts.extend(alarms);
    drafts.sort_by_key(|draft| draft.hidden);
    flaws
}

/// A pattern selects the tags that it matches, and those in the group that it names.
pub fn selects(pattern: &str, name: &str) -> bool {
    text::matches(pattern, name) || in_group(pattern, name).is_some()
}

/// What is left of `name` after the group.
fn in_group<'a>(group: &str, name: &'a str) -> Option<&'a str> {
    name.strip_prefix(group)?.strip_prefix('.')
}

fn label(draft: &mut Draft, fit: &TagFit) {
    let Some(label) = &fit.label else { return };
    draft.label = Some(match in_group(fit.pattern.trim_end_matches(".*"), &draft.name) {
        // A tag's own label outranks its group's, wherever it stands.
        Some(_) if draft.fit.label.is_some() => return,
        Some(rest) => format!("{label} {}", rest.replace(['.', '_'], " ")),
        None => draft.fit.label.insert(label.clone()).clone(),
    });
}

fn merge(into: &mut TagFit, fit: &TagFit) {
    into.deadband = fit.deadband.or(into.deadband);
    into.min = fit.min.clone().or(into.min.take());
    into.max = fit.max.clone().or(into.max.take());
    into.high = fit.high.or(into.high);
    into.low = fit.low.or(into.low);
    into.hysteresis = fit.hysteresis.or(into.hysteresis);
    into.delay = fit.delay.or(into.delay);
}

fn alarm(watched: &Draft, high: bool) -> Option<Draft> {
    let (limit, side, relation) =
        if high { (watched.fit.high?, "high", "above") } else { (watched.fit.low?, "low", "below") };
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
        high,
        limit,
        hysteresis: watched.fit.hysteresis.unwrap_or(0.0),
        delay: watched.fit.delay.unwrap_or_default(),
    };
    let mut draft = Draft::new(format!("{}.{side}_alarm", watched.name), Rc::new(spec), watched.offset);
    draft.limit = Some(rule);
    Some(draft)
}
