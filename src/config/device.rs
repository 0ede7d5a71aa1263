//! `[device.ID]`, checked against its profile, its bus and its neighbours.

use std::cell::LazyCell;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use super::bus::Buses;
use super::library::Library;
use super::section::Section;
use super::{BusConfig, DeviceConfig, site};
use crate::model::text::{self, NameIndex};
use crate::model::{Kind, Protocol, TagIndex, format_duration};
use crate::profile::{self, Profile};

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

pub fn read_all(all: &Section, buses: &Buses, library: &mut Library) -> Vec<Arc<DeviceConfig>> {
    let by_id: HashMap<_, _> = buses.iter().map(|(id, bus)| (*id, bus.as_deref())).collect();
    let mut seats = Seats::default();
    let mut devices = Vec::new();
    let mut tags = 0;
    for (id, section) in all.members() {
        if id == "status" {
            all.complain(id, "the id status would collide with the gateway's own MQTT topic; choose another");
        }
        section.allow(&KEYS);
        section.require("bus", "\"line1\"");
        section.require("profile", "\"mps3000\"");
        section.require("address", "1");
        let bus = section.parsed("bus", |name| match by_id.get_key_value(name) {
            Some((id, bus)) => Ok((*id, *bus)),
            None => Err(match text::nearest(name, buses.iter().map(|(id, _)| *id)) {
                Some(near) => format!("{name} does not exist; did you mean {near}?"),
                None => format!("{name} does not exist; add a table [bus.{name}]"),
            }),
        });
        let Some(device) = read(id, &section, bus, library, &mut seats) else { continue };
        tags += device.profile.all_tags().len();
        if tags > MAX_TAGS {
            all.complain(id, format!("{id} takes the gateway past {MAX_TAGS} tags; share the devices among gateways"));
            break;
        }
        devices.push(Arc::new(device));
    }
    devices
}

fn read<'a>(
    id: &'a str,
    section: &Section,
    bus: Option<(&'a str, Option<&BusConfig>)>,
    library: &mut Library,
    seats: &mut Seats<'a>,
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
        Ok(profile::built_in_names().find(|known| known.eq_ignore_ascii_case(name)).unwrap_or(name).to_owned())
    })?;

    let fitted = library.profile(section, &profile_name, &site);
    let mut writable = BTreeSet::new();
    if let Some(profile) = &fitted {
        let names = LazyCell::new(|| NameIndex::new(profile.all_tags().iter().map(|tag| &*tag.name)));
        for pattern in patterns.iter().take_while(|_| !section.is_past_reporting()) {
            writable.extend(allowed_by(section, profile, &names, pattern));
        }
        warn_of_hazardous_values(section, profile, &patterns, &writable);
        for fit in site.tags.iter().filter(|fit| fit.min.is_some() || fit.max.is_some()) {
            check_write_limits(section, profile, &names, &fit.pattern);
        }
        for fit in site.tags.iter().filter(|fit| fit.write_mode.is_some()) {
            check_write_mode(section, profile, &names, &fit.pattern);
        }
    }
    // A mistake in the site's settings should not hide those that the plain profile can show.
    let profile = fitted.clone().or_else(|| library.plain(&profile_name))?;
    let gap = safe_gap(&profile, fitted.is_some());
    for (key, given) in [("interval", interval), ("settings_interval", settings_interval)] {
        if let Some(given) = given.filter(|given| *given < gap) {
            let [given, gap] = [given, gap].map(format_duration);
            section.complain(key, format!("{key} {given} is below the safe gap of {profile_name}; use at least {gap}"));
        }
    }
    let (bus_id, bus) = bus?;
    if let Some(bus) = bus {
        check_line(section, &profile_name, &profile, bus);
    }
    let address = address?;
    section.accept("address", check_address(&profile_name, &profile, bus, address))?;
    section.accept("address", seats.take(bus_id, id, &profile, address));
    Some(DeviceConfig {
        id: id.into(),
        name: name.unwrap_or_else(|| id.to_owned()),
        bus: bus?.id.clone(),
        profile_name,
        address,
        interval: interval.unwrap_or(gap.max(Duration::from_secs(1))),
        settings_interval: settings_interval.unwrap_or(gap.max(MINUTE)),
        timeout: timeout.unwrap_or(profile.timing.timeout),
        extra_gap: extra_gap.unwrap_or_default(),
        writable,
        profile,
    })
}

/// The shortest interval at which anything of the device can be read. Only a fitted profile shows its assemblies.
fn safe_gap(profile: &Profile, is_fitted: bool) -> Duration {
    let has_assembly = || profile.all_tags().iter().any(|tag| tag.wire().is_some_and(|wire| wire.mirror.is_some()));
    let timing = profile.timing;
    if timing.module_gap > timing.spacing && is_fitted && !has_assembly() { timing.module_gap } else { timing.spacing }
}

fn check_line(section: &Section, name: &str, profile: &Profile, bus: &BusConfig) {
    let id = &bus.id;
    let Some(line) = bus.line else {
        if !matches!(profile.protocol, Protocol::Modbus { .. }) {
            let mend = "use a bus with serial, or with serial_server for a transparent box";
            section.complain("bus", format!("{name} does not speak Modbus, and bus {id} is Modbus TCP; {mend}"));
        }
        return;
    };
    let refuse = |key: &str, given: String, allowed: String| {
        let mend = format!("set the bus and its instruments to one of {allowed}, or move this one to another bus");
        section.complain("bus", format!("{name} cannot use the {key} {given} of bus {id}; {mend}"));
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
    let (lowest, highest) = if on_serial_line { profile.addresses.clone().into_inner() } else { (0, u8::MAX) };
    let highest = highest.min(u8::MAX - profile.module_addresses);
    if (lowest..=highest).contains(&address) {
        return Ok(());
    }
    Err(format!("address {address} is not possible for {name} on this bus; use {lowest} to {highest}"))
}

/// The tags that one entry of `writable` allows. An entry that allows nothing is reported.
fn allowed_by(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) -> Vec<TagIndex> {
    let mut tags: Vec<_> =
        names.candidates(pattern).filter(|tag| text::matches(pattern, &profile.tag(*tag).name)).collect();
    tags.sort_unstable();
    let matches_any = !tags.is_empty();
    tags.retain(|tag| profile.tag(*tag).writing.is_some());
    let hazardous: Vec<_> = tags.extract_if(.., |tag| pattern.contains('*') && profile.tag(*tag).hazardous()).collect();
    if !tags.is_empty() || pattern == "*" {
        return tags;
    }
    if !matches_any {
        let names = || profile.tags().iter().map(|tag| &*tag.name);
        let group = format!("{pattern}.*");
        let mend = match text::nearest(pattern, names()) {
            _ if names().any(|name| text::matches(&group, name)) => format!("for the whole group write {group}"),
            Some(near) => format!("did you mean {near}?"),
            None => "`tagwire profiles` lists a profile's tags".to_owned(),
        };
        section.complain("writable", format!("{pattern} in writable matches no tag of this device; {mend}"));
    } else if hazardous.is_empty() {
        section.warn("writable", format!("{pattern} in writable allows nothing: what it matches is read-only"));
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
    section.warn("writable", format!("a pattern in writable allows the hazardous {name} = {values}{more}; {fix}"));
}

fn check_write_mode(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) {
    let mut tags = names.candidates(pattern).map(|tag| profile.tag(tag));
    if !tags.any(|tag| tag.writing.is_some() && tag.kind != Kind::Command && profile::selects(pattern, &tag.name)) {
        let cause = format!("write_mode is for values that are written, and {pattern} is read-only or a command");
        section.complain_within(&["tag", pattern], cause);
    }
}

fn check_write_limits(section: &Section, profile: &Profile, names: &NameIndex, pattern: &str) {
    let mut tags = names.candidates(pattern).map(|tag| profile.tag(tag));
    if !tags.any(|tag| tag.writing.is_some() && profile::selects(pattern, &tag.name)) {
        let cause = format!("min and max limit writes, and {pattern} is read-only; for an alarm use low and high");
        section.complain_within(&["tag", pattern], cause);
    }
}

/// Who answers at which address of which bus. Each protocol has addresses of its own.
#[derive(Default)]
struct Seats<'a>(HashMap<(&'a str, Discriminant<Protocol>, u8), Occupant<'a>>);

#[derive(Clone, Copy)]
enum Occupant<'a> {
    Device(&'a str),
    ModuleOf(&'a str),
    /// The gateway itself, as an FDL master.
    Master,
}

impl<'a> Seats<'a> {
    fn take(&mut self, bus: &'a str, device: &'a str, profile: &Profile, address: u8) -> Result<(), String> {
        let master = match profile.protocol {
            Protocol::Apoelmos { master } => Some((master, Occupant::Master)),
            _ => None,
        };
        let modules = (1..=profile.module_addresses).map(|module| (address + module, Occupant::ModuleOf(device)));
        for (seat, occupant) in master.into_iter().chain([(address, Occupant::Device(device))]).chain(modules) {
            match (self.0.insert((bus, discriminant(&profile.protocol), seat), occupant), occupant) {
                (None, _) | (Some(Occupant::Master), Occupant::Master) => {}
                (Some(first), second) => {
                    let (first, second) = (first.describe(), second.describe());
                    return Err(format!(
                        "address {seat} on bus {bus} is taken by both {first} and {second}; change one"
                    ));
                }
            }
        }
        Ok(())
    }
}

impl Occupant<'_> {
    fn describe(self) -> String {
        match self {
            Self::Device(id) => format!("device {id}"),
            Self::ModuleOf(id) => format!("a module slot of device {id}"),
            Self::Master => "the gateway (options.master_address)".to_owned(),
        }
    }
}
