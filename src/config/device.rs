//! `[device.ID]`, checked against its profile, its bus and its neighbours.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::address_map::AddressMap;
use super::bus::BusEntry;
use super::profile_cache::ProfileCache;
use super::section::Section;
use super::{BusConfig, DeviceConfig, site, writable};
use crate::model::{format_duration, text};
use crate::profile::{self, Profile, Tag};

const KEYS: [&str; 12] = [
    "bus",
    "profile",
    "address",
    "name",
    "interval",
    "settings_interval",
    "timeout",
    "extra_gap",
    "writable",
    "options",
    "exclude",
    "tag",
];
/// Far above what one gateway is meant for; this bounds the memory that a file can ask for.
const MAX_TAGS: usize = 2_000_000;
const MILLISECOND: Duration = Duration::from_millis(1);
const MINUTE: Duration = Duration::from_mins(1);

pub fn read_all(all: &Section, buses: &[BusEntry], profiles: &mut ProfileCache) -> Vec<Arc<DeviceConfig>> {
    let by_id: HashMap<_, _> = buses.iter().map(|bus| (bus.id, bus)).collect();
    let mut addresses = AddressMap::default();
    let mut devices = Vec::new();
    let mut tags = 0;
    for (id, section) in all.members() {
        if id == "status" {
            all.error(
                id,
                "the id status would collide with the gateway's own MQTT topic; choose another",
            );
        }
        section.allow(&KEYS);
        section.require("bus", "\"line1\"");
        section.require("profile", "\"mps3000\"");
        section.require("address", "1");
        let bus = section.parsed("bus", |name| match by_id.get(name) {
            Some(bus) => Ok(*bus),
            None => Err(match text::nearest(name, buses.iter().map(|bus| bus.id)) {
                Some(near) => format!("{name} does not exist; did you mean {near}?"),
                None => format!("{name} does not exist; add a table [bus.{name}]"),
            }),
        });
        let Some(device) = read(id, &section, bus, profiles, &mut addresses) else {
            continue;
        };
        tags += device.profile.all_tags().len();
        if tags > MAX_TAGS {
            all.error(
                id,
                format!("{id} takes the gateway past {MAX_TAGS} tags; share the devices among gateways"),
            );
            break;
        }
        devices.push(Arc::new(device));
    }
    devices
}

fn read<'a>(
    id: &'a str,
    section: &Section,
    bus: Option<&BusEntry<'a>>,
    profiles: &mut ProfileCache,
    addresses: &mut AddressMap<'a>,
) -> Option<DeviceConfig> {
    let name = section.text("name").filter(|name| !name.trim().is_empty());
    let [interval, settings_interval] =
        ["interval", "settings_interval"].map(|key| section.duration(key, MILLISECOND..=Duration::MAX));
    let timeout = section.duration("timeout", MILLISECOND..=MINUTE);
    let extra_gap = section.duration("extra_gap", Duration::ZERO..=MINUTE);
    let patterns = section.texts("writable");
    let address = section.whole("address", 0..=u8::MAX);
    let site = site::read(section);
    let profile_name = section.parsed("profile", |name| {
        Ok(profile::built_in_names()
            .find(|known| known.eq_ignore_ascii_case(name))
            .unwrap_or(name)
            .to_owned())
    })?;

    let fitted = profiles.profile(section, &profile_name, &site);
    let writable = fitted
        .as_ref()
        .map(|profile| writable::resolve(section, profile, &site, &patterns));
    // If the site's settings have an error, go on with the profile's defaults, so that other errors are found too.
    let profile = fitted.clone().or_else(|| profiles.with_defaults(&profile_name))?;
    let gap = safe_gap(&profile, fitted.is_some());
    for (key, given) in [("interval", interval), ("settings_interval", settings_interval)] {
        if let Some(given) = given.filter(|given| *given < gap) {
            let [given, gap] = [given, gap].map(format_duration);
            section.error(
                key,
                format!("{key} {given} is below the safe gap of {profile_name}; use at least {gap}"),
            );
        }
    }
    let bus = bus?;
    if let Some(bus) = &bus.config {
        check_bus(section, &profile_name, &profile, bus);
    }
    let address = address?;
    section.accept(
        "address",
        check_address(&profile_name, &profile, bus.config.as_deref(), address),
    )?;
    section.accept("address", addresses.claim(bus.id, id, &profile, address));
    Some(DeviceConfig {
        id: id.into(),
        name: name.unwrap_or_else(|| id.to_owned()),
        bus: bus.config.as_ref()?.id.clone(),
        profile_name,
        address,
        interval: interval.unwrap_or(gap.max(Duration::from_secs(1))),
        settings_interval: settings_interval.unwrap_or(gap.max(MINUTE)),
        timeout: timeout.unwrap_or(profile.timing.timeout),
        extra_gap: extra_gap.unwrap_or_default(),
        writable: writable.unwrap_or_default(),
        profile,
    })
}

/// The shortest interval at which anything of the device can be read. Only a profile that is fitted to the site has mirrors.
fn safe_gap(profile: &Profile, is_fitted: bool) -> Duration {
    let has_mirrors = || profile.all_tags().iter().any(Tag::is_mirrored);
    let timing = profile.timing;
    if timing.module_gap > timing.spacing && is_fitted && !has_mirrors() {
        timing.module_gap
    } else {
        timing.spacing
    }
}

fn check_bus(section: &Section, name: &str, profile: &Profile, bus: &BusConfig) {
    let id = &bus.id;
    let Some(line) = bus.line else {
        if !profile.protocol.runs_on_modbus_tcp() {
            let fix = "use a bus with serial, or with serial_server for a transparent box";
            section.error(
                "bus",
                format!("{name} does not speak Modbus, and bus {id} is Modbus TCP; {fix}"),
            );
        }
        return;
    };
    let refuse = |key: &str, given: String, allowed: String| {
        let fix = format!("set the bus and its instruments to one of {allowed}, or move this one to another bus");
        section.error("bus", format!("{name} cannot use the {key} {given} of bus {id}; {fix}"));
    };
    if !profile.bauds.is_empty() && !profile.bauds.contains(&line.baud) {
        refuse("baud rate", line.baud.to_string(), text::list(&profile.bauds));
    }
    let format = line.format();
    if !profile.formats.is_empty() && !profile.formats.iter().any(|known| known.eq_ignore_ascii_case(&format)) {
        refuse("format", format, text::list(&profile.formats));
    }
}

fn check_address(name: &str, profile: &Profile, bus: Option<&BusConfig>, address: u8) -> Result<(), String> {
    let on_serial_line = bus.is_some_and(|bus| !bus.is_modbus_tcp());
    let (lowest, highest) = if on_serial_line {
        profile.addresses.clone().into_inner()
    } else {
        (0, u8::MAX)
    };
    let highest = highest.min(u8::MAX - profile.module_addresses);
    if (lowest..=highest).contains(&address) {
        return Ok(());
    }
    Err(format!(
        "address {address} is not possible for {name} on this bus; use {lowest} to {highest}"
    ))
}
