//! The files that users write: the configuration and settings backups, profiles, and register maps.

use std::cmp::Ordering;
use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use toml::de::DeValue;

use crate::cli::backup::Backup;
use crate::config;
use crate::model::source::{ConfigError, Source};
use crate::model::{Kind, Quality, Reading, TagIndex, Value};
use crate::profile::{self, Profile, ProfileError, Site, register_map};
use crate::south::instruments::DRIVERS;

/// The path that an input is loaded as. No other file exists in its folder.
const PATH: &str = "/nonexistent/input";
const MAPS: [(&str, &str); 2] = [
    ("heat-meter.csv", include_str!("../../config/heat-meter.csv")),
    ("cooling.csv", include_str!("../cli/demo_plant/cooling.csv")),
];
/// In a large profile, only this many tags are written to.
const MAX_TAGS_WRITTEN: usize = 200;

fn text_of(input: &[u8]) -> Option<Source> {
    Source::decode(PATH.to_owned(), input, None, &mut Vec::new()).ok()
}

/// Asserts that the error is safe to show in a terminal, and that its line is in the file.
fn check_error(source: &Source, error: &ConfigError) {
    assert!(!error.cause.is_empty() && !error.to_string().contains(char::is_control));
    assert!(error.file != source.name || error.line <= Some(source.line(usize::MAX)));
}

/// Whether loading could open a file outside the folder of [`PATH`].
fn names_a_path(key: &str, value: &DeValue) -> bool {
    match value {
        DeValue::String(text) => (key == "profile" || key.ends_with("_file")) && text.contains('/'),
        DeValue::Array(entries) => entries.iter().any(|entry| names_a_path(key, entry.get_ref())),
        DeValue::Table(table) => table
            .iter()
            .any(|(key, value)| names_a_path(key.get_ref(), value.get_ref())),
        _ => false,
    }
}

pub fn check_configuration(input: &[u8]) {
    let Some(source) = text_of(input) else { return };
    match Backup::parse(source.clone()) {
        Ok(backup) => assert!(backup.len() > 0),
        Err(error) => check_error(&source, &error),
    }
    if source
        .toml_document()
        .is_ok_and(|document| names_a_path("", &DeValue::Table(document.into_inner())))
    {
        return;
    }
    let config = match config::parse(&source, &MAPS.map(|(name, text)| Source::new(name, text)), DRIVERS) {
        Ok(config) => config,
        Err(errors) => {
            assert!(!errors.is_empty());
            return errors.iter().for_each(|error| check_error(&source, error));
        }
    };
    assert!(config.http.listen.ip().is_loopback() || !config.http.tokens.is_empty());
    let mut addresses = HashSet::new();
    for device in &config.devices {
        let profile = &device.profile;
        assert!(config.buses.iter().any(|bus| bus.id == device.bus));
        assert!(addresses.insert((&device.bus, std::mem::discriminant(&profile.protocol), device.address)));
        assert!(device.interval.min(device.settings_interval) >= profile.timing.spacing);
        assert!(device.writable.iter().all(|tag| profile.tag(*tag).writing.is_some()));
        check_tags(profile, input);
    }
}

pub fn check_profile(input: &[u8]) {
    if let Some(source) = text_of(input) {
        check_outcome(&source, Profile::from_toml(&source, &Site::default(), DRIVERS), input);
    }
}

pub fn check_map(input: &[u8]) {
    let Some(source) = text_of(input) else { return };
    for options in ["", "numbering = '4xxxx'"] {
        let site = Site {
            options: options.parse().unwrap(),
            ..Site::default()
        };
        check_outcome(&source, register_map::read(&source, &site, &mut Vec::new()), input);
    }
}

fn check_outcome(source: &Source, outcome: Result<Profile, Vec<ProfileError>>, input: &[u8]) {
    match outcome {
        Ok(profile) => check_tags(&profile, input),
        Err(errors) => {
            assert!(!errors.is_empty());
            for error in &errors {
                if let ProfileError::InProfile(error) = error {
                    check_error(source, error);
                }
            }
        }
    }
}

/// Gives small numbers as often as all others, because choices and conditions use small ones.
fn raw_for(input: u64, tag: TagIndex) -> u64 {
    let mut hasher = DefaultHasher::new();
    (input, tag).hash(&mut hasher);
    let noise = hasher.finish();
    [noise >> 62, noise >> 62, noise >> 52, noise][noise as usize % 4]
}

/// Reads every tag from an instrument whose contents follow from `input`, and then writes to it.
fn check_tags(profile: &Profile, input: &[u8]) {
    let contents = input.iter().map(|byte| u64::from(*byte)).sum();
    let mut order: Vec<TagIndex> = (0..profile.all_tags().len()).collect();
    order.sort_by_key(|index| profile.depth(*index));
    let mut values: Vec<Reading> = vec![Err(Quality::Unread); order.len()];
    for index in order {
        let raw = profile.tag(index).wire().map_or(Err(Quality::Unread), |wire| {
            assert!(profile.reads.allow(wire.span) && wire.span.end() <= 1 << 16);
            let noise = raw_for(contents, index);
            if wire.coding.wire_type.is_text() {
                return wire
                    .coding
                    .raw_of_count((noise % 2000).into(), 0)
                    .ok_or(Quality::Invalid);
            }
            wire.coding.load(wire.span.space, &wire.coding.store(wire.span, noise))
        });
        values[index] = profile.evaluate(index, raw, &values);
        assert!(values[index].iter().filter_map(Value::as_f64).all(f64::is_finite));
    }
    for (index, tag) in profile.tags().iter().enumerate().take(MAX_TAGS_WRITTEN) {
        assert_eq!(profile.find(&tag.name), Some(index));
        check_writes(profile, index, &values);
    }
}

/// Asserts that an accepted value is within the limits that users are shown, and reads back as the value that they are
/// told.
fn check_writes(profile: &Profile, index: TagIndex, values: &Vec<Reading>) {
    let (tag, meta) = (profile.tag(index), profile.meta(index, values));
    let others = [
        Value::Int(1),
        Value::Float(-0.5),
        Value::Uint(u64::MAX),
        Value::Float(1e30),
        Value::Bool(true),
    ];
    for value in values[index].iter().chain(&meta.min).chain(&meta.max).chain(&others) {
        let Ok(encoded) = profile.encode(index, value, values) else {
            continue;
        };
        assert!(tag.writing.is_some() && !meta.locked);
        if tag.kind == Kind::Command {
            continue;
        }
        let is_beyond = |limit: &Option<Value>, side| limit.iter().any(|limit| value.compare(limit) == Some(side));
        let is_special = profile
            .meta(encoded.tag, values)
            .special
            .iter()
            .any(|(_, special)| special == value);
        let is_within = !is_beyond(&meta.min, Ordering::Less) && !is_beyond(&meta.max, Ordering::Greater);
        assert!(is_within || is_special, "{} took {value}", tag.name);

        let holder = profile.tag(encoded.tag);
        let wire = holder.wire().unwrap();
        let data = wire.coding.store(wire.span, encoded.raw);
        assert_eq!(data.len(), wire.span.bytes(), "{} as {value}", tag.name);
        let raw = wire.coding.load(wire.span.space, &data).unwrap();
        assert_eq!(holder.convert(wire, raw, values), Ok(encoded.value), "{}", tag.name);
    }
}

/// The blocks of a page that are marked as `language`.
fn examples(page: &str, language: &str) -> Vec<Vec<u8>> {
    page.split("```")
        .filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n'))
        .map(Vec::from)
        .collect()
}

pub fn configuration_seeds() -> Vec<Vec<u8>> {
    let mut seeds = vec![Vec::from(include_str!("../../config/tagwire.toml"))];
    let pages = [
        include_str!("../../docs/configuration.md"),
        include_str!("../../docs/settings.md"),
        include_str!("../../docs/instruments/mlc9000.md"),
        include_str!("../../docs/instruments/mm453.md"),
    ];
    let bus = "[bus.line]\nserial = 'tty'\n";
    seeds.extend(pages.iter().flat_map(|page| examples(page, "toml")));
    for name in profile::built_in_names().chain([MAPS[0].0]) {
        let device = format!("[device.d]\nbus = 'line'\nprofile = '{name}'\naddress = 1\nwritable = ['*']\n");
        seeds.push(format!("{bus}{device}[device.d.tag.'*']\nhigh = 80\ndelay = '5s'\n").into());
    }
    seeds
}

/// The built-in profiles whole, and in pieces that are quicker to try.
pub fn profile_seeds() -> Vec<Vec<u8>> {
    let mut seeds = examples(include_str!("../../docs/profiles.md"), "toml");
    for source in profile::built_in_names().filter_map(profile::built_in) {
        let lines = source
            .text
            .split_inclusive('\n')
            .filter(|line| !line.starts_with(['#', '\n']));
        let text: String = lines.filter(|line| !line.starts_with("driver")).collect();
        let parts: Vec<&str> = text.split("[[tag]]").collect();
        seeds.extend(
            parts[1..]
                .chunks(8)
                .map(|tags| [&parts[..1], tags].concat().join("[[tag]]").into()),
        );
        seeds.push(source.text.into());
    }
    seeds
}

pub fn map_seeds() -> Vec<Vec<u8>> {
    let mut seeds = examples(include_str!("../../docs/register-maps.md"), "csv");
    for (_, map) in MAPS {
        seeds.push(map.into());
        seeds.push(map.replace(',', ";").replace('.', ",").into());
        seeds.push(
            map.replace(',', "\t")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
        );
    }
    seeds.push(b"Tag Name,Register,Data Type,Bit,R/W\r\n\"Temp\xe9rature, 1\",40001,INT,3,R/W\r\n".to_vec());
    seeds
}
