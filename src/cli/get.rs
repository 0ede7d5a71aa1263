//! `tagwire get`: devices, buses, alarms and tags, as the gateway knows them now.

use super::output::{date_and_time, print, print_json, print_rows, table, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::api::{Alarm, BusInfo, DeviceInfo, LastError, TagInfo};
use crate::cli::client::{Call, Client};
use crate::model::{Kind, Quality, ValueType, text};

#[derive(clap::Args)]
pub struct Args {
    /// A device's id. Without one, the devices are listed with their status
    device: Option<String>,
    /// A tag, or a pattern such as 'ch*.temperature'. Without one, all of the device's tags
    tag: Option<String>,
    /// List the buses
    #[arg(long, conflicts_with_all = ["device", "alarms"])]
    buses: bool,
    /// List the active alarms
    #[arg(long, conflicts_with = "device")]
    alarms: bool,
    /// Print one tag's bare value, or fail if it is not good
    #[arg(long, requires = "tag", conflicts_with = "json")]
    value: bool,
    /// Print the gateway's answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    match (&args.device, &args.tag) {
        (Some(device), Some(tag)) if !tag.contains('*') => return one_tag(&client, device, tag, &args),
        _ if args.value => return Err(RemoteFailure::new(Exit::Error, "--value takes one tag, not a pattern")),
        (Some(device), pattern) => {
            let call = Call::get(&["tags", device]).query("match", pattern.as_ref());
            let found = print_rows(&client.send(call)?, args.json, tag_table)?;
            if let Some(pattern) = pattern.as_ref().filter(|_| found == 0) {
                return Err(RemoteFailure::new(
                    Exit::NotFound,
                    format!("no tag of {device} matches {pattern}"),
                ));
            }
        }
        _ if args.buses => _ = print_rows(&client.send(Call::get(&["buses"]))?, args.json, bus_table)?,
        _ if args.alarms => _ = print_rows(&client.send(Call::get(&["alarms"]))?, args.json, alarm_table)?,
        _ => _ = print_rows(&client.send(Call::get(&["devices"]))?, args.json, device_table)?,
    }
    Ok(Exit::Done)
}

fn one_tag(client: &Client, device: &str, name: &str, args: &Args) -> Result<Exit, RemoteFailure> {
    let reply = client.send(Call::get(&["tags", device, name]))?;
    let tag: TagInfo = reply.parse()?;
    match &tag.value {
        Some(value) if args.value => print(&format!("{}\n", text::plain(&value.to_string())))?,
        None if args.value => {
            return Err(RemoteFailure::new(
                Exit::NotGood,
                format!("{device} {name} is {}", tag.quality),
            ));
        }
        _ if args.json => print_json(&reply.body)?,
        _ => print(&(tag_table(std::slice::from_ref(&tag)) + &details(&tag)))?,
    };
    Ok(if tag.quality == Quality::Good || tag.kind == Kind::Command {
        Exit::Done
    } else {
        Exit::NotGood
    })
}

fn tag_table(tags: &[TagInfo]) -> String {
    let row = |tag: &TagInfo| {
        let access = match (tag.writable, tag.kind) {
            (false, Kind::Command) => "-",
            (false, _) => "r",
            (true, Kind::Command) => "w",
            (true, _) => "rw",
        };
        [
            tag.tag.clone(),
            value_with_unit(tag.value.as_ref(), tag.unit.as_deref()),
            tag.quality.to_string(),
            tag.time.map_or("-".to_owned(), date_and_time),
            access.to_owned(),
            tag.label.clone().unwrap_or_else(|| tag.description.clone()),
        ]
    };
    table(
        ["Tag", "Value", "Quality", "Read", "Access", "Description"],
        tags.iter().map(row),
    )
}

/// The details of one tag that do not fit into the table.
fn details(tag: &TagInfo) -> String {
    let unit = tag.unit.as_deref();
    let last_good = tag.last_good.as_ref().map(|last| {
        format!(
            "Last good: {} at {}",
            value_with_unit(Some(&last.value), unit),
            date_and_time(last.time)
        )
    });
    let takes = match (tag.value_type, &tag.min, &tag.max) {
        (ValueType::Choice, ..) => Some(format!("Choices: {}", text::list(&tag.choices))),
        (ValueType::Number, Some(min), Some(max)) => {
            let step = tag.step.iter().map(|step| format!(" in steps of {step}"));
            let special = tag
                .special
                .iter()
                .map(|(meaning, value)| format!(", or {meaning} ({value})"));
            Some(format!(
                "Range: {min} to {}{}",
                value_with_unit(Some(max), unit),
                step.chain(special).collect::<String>()
            ))
        }
        _ => None,
    };
    let hazard = tag
        .hazardous
        .then(|| "Hazardous: to write it, put its exact name in writable".to_owned());
    let hazardous_values =
        (!tag.hazardous_values.is_empty()).then(|| format!("Hazardous values: {}", text::list(&tag.hazardous_values)));
    [last_good, takes, hazard, hazardous_values]
        .into_iter()
        .flatten()
        .map(|line| text::plain(&line) + "\n")
        .collect()
}

fn device_table(devices: &[DeviceInfo]) -> String {
    let row = |device: &DeviceInfo| {
        [
            device.id.clone(),
            device.profile.clone(),
            device.bus.clone(),
            device.address.to_string(),
            device.status.to_string(),
            format!("{}/{}", device.counters.replies, device.counters.requests),
            last_error(device.last_error.as_ref()),
        ]
    };
    table(
        [
            "Device",
            "Profile",
            "Bus",
            "Address",
            "Status",
            "Answered",
            "Last error",
        ],
        devices.iter().map(row),
    )
}

fn bus_table(buses: &[BusInfo]) -> String {
    let row = |bus: &BusInfo| {
        let speed = bus
            .baud
            .zip(bus.format.as_ref())
            .map(|(baud, format)| format!(" {baud} {format}"));
        [
            bus.id.clone(),
            bus.endpoint.clone() + &speed.unwrap_or_default(),
            bus.status.to_string(),
            format!(
                "{:.0}%{}",
                bus.load * 100.0,
                if bus.overloaded { ", overloaded" } else { "" }
            ),
            format!("{}/{}", bus.counters.replies, bus.counters.requests),
            last_error(bus.last_error.as_ref()),
        ]
    };
    table(
        ["Bus", "Line", "Status", "Load", "Answered", "Last error"],
        buses.iter().map(row),
    )
}

fn alarm_table(alarms: &[Alarm]) -> String {
    let row = |alarm: &Alarm| {
        let Alarm {
            device,
            tag,
            since,
            message,
            quality,
        } = alarm.clone();
        [date_and_time(since), device, tag, quality.to_string(), message]
    };
    table(["Since", "Device", "Tag", "Quality", "Message"], alarms.iter().map(row))
}

fn last_error(error: Option<&LastError>) -> String {
    error.map_or("-".to_owned(), |error| {
        format!("{}: {}", date_and_time(error.time), error.message)
    })
}
