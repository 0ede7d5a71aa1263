//! `tagwire check`: lists every error in a configuration, or shows what it will do on each bus.

use std::collections::HashMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use super::Failure;
use super::output::{count, print, table, warn};
use crate::config::{self, BusConfig, Config, DeviceConfig, Endpoint};
use crate::model::{format_duration, text};
use crate::profile::Poll;
use crate::south::instruments::DRIVERS;
use crate::south::{Forecast, PlannedRead, forecast};

/// If a device has more reads of one kind than this, they are summed up in one row.
const MAX_ROWS: usize = 12;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// List every read, however many a device has
    #[arg(long)]
    all: bool,
    /// Print only errors and warnings
    #[arg(long, short, conflicts_with = "all")]
    quiet: bool,
}

/// The `--config` option.
#[derive(clap::Args)]
pub struct ConfigArg {
    /// The configuration file
    #[arg(id = "config", long, short, value_name = "FILE", env = "TAGWIRE_CONFIG")]
    #[arg(default_value = "/etc/tagwire/tagwire.toml")]
    pub path: PathBuf,
}

impl ConfigArg {
    pub fn load(&self) -> Result<Config, Failure> {
        config::load(&self.path, DRIVERS).map_err(|errors| Failure::from_errors(&errors))
    }
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let config = args.config.load()?;
    let mut by_bus: HashMap<&str, Vec<Arc<DeviceConfig>>> = HashMap::new();
    for device in &config.devices {
        by_bus.entry(&device.bus).or_default().push(device.clone());
    }
    let mut report = String::new();
    let mut warnings: Vec<_> = config.warnings.iter().map(ToString::to_string).collect();
    warnings.extend(
        config
            .devices
            .is_empty()
            .then(|| "there is no device to poll; add a [device.NAME]".to_owned()),
    );
    for bus in &config.buses {
        let Some(devices) = by_bus.get(&*bus.id) else {
            warnings.push(format!("bus {} has no device", bus.id));
            continue;
        };
        let forecast = forecast(bus, devices);
        report += &bus_heading(bus, &forecast);
        for (device, reads) in devices.iter().zip(&forecast.devices) {
            report += &device_plan(device, reads, args.all);
            warnings.extend(late_flags(device, reads));
        }
        warnings.extend(forecast.overloaded.then(|| overload(bus, &forecast)));
        warnings.extend(forecast.without_fence.iter().map(|device| no_fence(device)));
    }
    let tags = config.devices.iter().map(|device| device.profile.tags().len()).sum();
    let totals = format!("{} with {}", count(config.devices.len(), "device"), count(tags, "tag"));
    report += &format!("{} is valid: {totals}.\n", args.config.path.display());

    let code = print(if args.quiet { "" } else { &report })?;
    warnings.iter().for_each(|warning| warn(warning));
    Ok(code)
}

fn bus_heading(bus: &BusConfig, forecast: &Forecast) -> String {
    let kind = match &bus.endpoint {
        Endpoint::Serial(path) if !path.exists() => " (not there now)",
        Endpoint::Serial(_) => "",
        Endpoint::Tcp(_) => " (Modbus TCP)",
        Endpoint::SerialServer(_) => " (serial server)",
    };
    let line = bus
        .line
        .map(|line| format!(", {} {}", line.baud, line.format()))
        .unwrap_or_default();
    format!(
        "Bus {}: {}{kind}{line}, load {:.0}%\n\n",
        bus.id,
        bus.endpoint,
        100.0 * forecast.load
    )
}

fn device_plan(device: &DeviceConfig, reads: &[PlannedRead], every_read: bool) -> String {
    let tags = device.profile.tags();
    let writable = || {
        (0..tags.len())
            .filter(|index| device.may_write(*index))
            .map(|index| &tags[index])
    };
    let mut lines = vec![format!(
        "Device {}: {} at address {}, {}, {} writable",
        device.id,
        device.profile_name,
        device.address,
        count(tags.len(), "tag"),
        writable().count()
    )];
    let kinds = [
        (Poll::Fast, "live"),
        (Poll::Slow, "live, slow"),
        (Poll::Settings, "settings"),
    ];
    let rows = kinds.into_iter().flat_map(|(poll, kind)| {
        rows(
            &reads.iter().filter(|read| read.poll == poll).collect::<Vec<_>>(),
            kind,
            every_read,
        )
    });
    lines.extend(
        table(["Read", "Kind", "Tags", "Age at most"], rows)
            .lines()
            .map(|row| format!("  {row}")),
    );
    let hazardous = text::list(writable().filter(|tag| tag.hazardous()).map(|tag| &tag.name));
    let notes = (!hazardous.is_empty()).then(|| format!("these writable tags are hazardous: {hazardous}"));
    lines.extend(
        notes
            .into_iter()
            .chain(device.profile.driver.advice())
            .map(|note| format!("  Note: {note}")),
    );
    lines
        .iter()
        .map(|line| format!("  {}\n", text::plain(line)))
        .collect::<String>()
        + "\n"
}

fn rows(reads: &[&PlannedRead], kind: &str, every_read: bool) -> Vec<[String; 4]> {
    let row = |what: String, tags: usize, age: Duration| [what, kind.to_owned(), tags.to_string(), rounded(age)];
    if every_read || reads.len() <= MAX_ROWS {
        return reads
            .iter()
            .map(|read| row(read.span.to_string(), read.tags, read.age))
            .collect();
    }
    let oldest = reads.iter().map(|read| read.age).max().unwrap_or_default();
    vec![row(
        format!("{} reads", reads.len()),
        reads.iter().map(|read| read.tags).sum(),
        oldest,
    )]
}

/// Warns of fault flags that are read far less often than their values. Such a value can look good for a while after
/// its sensor has broken.
fn late_flags(device: &DeviceConfig, reads: &[PlannedRead]) -> Option<String> {
    let ages = device.profile.late_flags().filter_map(|flag| {
        let span = flag.wire()?.span;
        let read = reads
            .iter()
            .find(|read| read.span.module == span.module && read.span.covers(span))?;
        Some((read.age, &flag.name))
    });
    let (age, flag) = ages.max()?;
    Some(format!(
        "device {}: a sensor break may show up to {} late, because flags such as {flag} are read directly; \
         add them to the read assembly",
        device.id,
        rounded(age)
    ))
}

fn overload(bus: &BusConfig, forecast: &Forecast) -> String {
    let live = forecast.devices.iter().flatten().filter(|read| read.poll == Poll::Fast);
    let oldest = rounded(live.map(|read| read.age).max().unwrap_or_default());
    let faster = if !bus.is_modbus_tcp() {
        "raise the baud rate, "
    } else {
        ""
    };
    format!(
        "bus {} cannot keep up, so live tags will be up to {oldest} old; \
         lengthen the intervals, exclude tags, {faster}or move devices to another bus",
        bus.id
    )
}

fn no_fence(device: &str) -> String {
    format!(
        "device {device} has no fence: all its replies look alike, so one that comes over 10 s late could be taken \
         for another read's, and after a lost reply its reads are repeated; add a tag next to one of its addresses"
    )
}

/// Rounds up, to no more digits than the forecast is accurate to.
fn rounded(age: Duration) -> String {
    match age.as_millis() {
        millis @ ..=990 => format!("{}ms", millis.next_multiple_of(10)),
        millis @ ..10_000 => format!("{}s", millis.div_ceil(100) as f64 / 10.0),
        millis @ ..600_000 => format!("{}s", millis.div_ceil(1000)),
        millis => format_duration(Duration::from_mins(millis.div_ceil(60_000) as u64)),
    }
}
