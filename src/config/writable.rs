//! A device's `writable`, and its other keys that concern writes.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashSet};

use super::section::Section;
use crate::model::text::{self, NameIndex};
use crate::model::{Kind, TagIndex};
use crate::profile::{self, Profile, Site};

/// The tags that `patterns` allow. It also reports write limits and modes that are given for read-only tags.
pub fn resolve(section: &Section, profile: &Profile, site: &Site, patterns: &[String]) -> BTreeSet<TagIndex> {
    let mut writable = BTreeSet::new();
    let names = LazyCell::new(|| NameIndex::new(profile.all_tags().iter().map(|tag| &*tag.name)));
    for pattern in patterns.iter().take_while(|_| !section.has_max_errors()) {
        writable.extend(allowed_by(section, profile, &names, pattern));
    }
    warn_of_hazardous_values(section, profile, patterns, &writable);
    for table in site
        .tags
        .iter()
        .filter(|table| table.min.is_some() || table.max.is_some())
    {
        check_write_limits(section, profile, &names, &table.pattern);
    }
    for table in site.tags.iter().filter(|table| table.write_mode.is_some()) {
        check_write_mode(section, profile, &names, &table.pattern);
    }
    writable
}

/// The tags that one entry of `writable` allows. An entry that allows nothing is reported.
fn allowed_by(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) -> Vec<TagIndex> {
    let mut tags: Vec<_> = names
        .candidates(pattern)
        .filter(|tag| text::matches(pattern, &profile.tag(*tag).name))
        .collect();
    tags.sort_unstable();
    let matches_any = !tags.is_empty();
    tags.retain(|tag| profile.tag(*tag).writing.is_some());
    let hazardous: Vec<_> = tags
        .extract_if(.., |tag| pattern.contains('*') && profile.tag(*tag).hazardous())
        .collect();
    if !tags.is_empty() || pattern == "*" {
        return tags;
    }
    if !matches_any {
        let names = || profile.tags().iter().map(|tag| &*tag.name);
        let group = format!("{pattern}.*");
        let fix = match text::nearest(pattern, names()) {
            _ if names().any(|name| text::matches(&group, name)) => format!("for the whole group write {group}"),
            Some(near) => format!("did you mean {near}?"),
            None => "`tagwire profiles` lists a profile's tags".to_owned(),
        };
        section.error(
            "writable",
            format!("{pattern} in writable matches no tag of this device; {fix}"),
        );
    } else if hazardous.is_empty() {
        section.warn(
            "writable",
            format!("{pattern} in writable allows nothing: what it matches is read-only"),
        );
    } else {
        let names = text::list(hazardous.iter().map(|tag| &profile.tag(*tag).name));
        let cause = format!("{pattern} in writable allows nothing: a hazardous tag takes its exact name ({names})");
        section.warn("writable", cause);
    }
    tags
}

fn warn_of_hazardous_values(section: &Section, profile: &Profile, patterns: &[String], writable: &BTreeSet<TagIndex>) {
    let named: HashSet<&str> = patterns.iter().map(String::as_str).collect();
    let mut covered = writable
        .iter()
        .filter_map(|tag| profile.tags().get(*tag))
        .filter(|tag| !tag.hazardous_values().is_empty() && !named.contains(&*tag.name));
    let Some(first) = covered.next() else { return };
    let more = match covered.count() {
        0 => String::new(),
        count => format!(" (and {count} more like it)"),
    };
    let (name, values) = (&first.name, text::list(first.hazardous_values()));
    let fix = "if that is meant, add the exact name to writable; if not, narrow the pattern";
    section.warn(
        "writable",
        format!("a pattern in writable allows the hazardous {name} = {values}{more}; {fix}"),
    );
}

fn check_write_mode(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) {
    let mut tags = names.candidates(pattern).map(|tag| profile.tag(tag));
    if !tags.any(|tag| tag.writing.is_some() && tag.kind != Kind::Command && profile::selects(pattern, &tag.name)) {
        let cause = format!("write_mode is for values that are written, and {pattern} is read-only or a command");
        section.error_within(&["tag", pattern], cause);
    }
}

fn check_write_limits(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) {
    let mut tags = names.candidates(pattern).map(|tag| profile.tag(tag));
    if !tags.any(|tag| tag.writing.is_some() && profile::selects(pattern, &tag.name)) {
        let cause = format!("min and max limit writes, and {pattern} is read-only; for an alarm use low and high");
        section.error_within(&["tag", pattern], cause);
    }
}
