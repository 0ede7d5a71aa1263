//! `tagwire watch`: the gateway's stream, a line for each change.

use std::collections::HashMap;

use super::output::{event_as_json, outcome, time_of_day, try_print, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure, data, follow};
use crate::api::{DeviceInfo, Lagged, Snapshot, TagChange};
use crate::cli::client::{Call, Message};
use crate::live::DeviceStatus;
use crate::model::{Event, Kind, Quality, Time, Value, WriteRecord, text};

#[derive(clap::Args)]
pub struct Args {
    /// Only this device
    device: Option<String>,
    /// Only this tag, or those that match a pattern such as 'ch*.temperature'
    tag: Option<String>,
    /// Print each event of the stream as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let call = || {
        Call::get(&["stream"])
            .query("device", args.device.as_ref())
            .query("match", args.tag.as_ref())
    };
    let mut screen = Screen::default();
    follow(&args.connection.client()?, call, |message| {
        let lines = if args.json {
            event_as_json(message)
        } else {
            screen.lines(message)?
        };
        Ok(try_print(&lines)?)
    })
}

/// What has been shown, so that a repeated snapshot adds only what is new.
#[derive(Default)]
struct Screen {
    statuses: HashMap<String, DeviceStatus>,
    tags: HashMap<(String, String), Shown>,
}

#[derive(Default)]
struct Shown {
    unit: Option<String>,
    reading: String,
}

impl Screen {
    fn lines(&mut self, message: &Message) -> Result<String, RemoteFailure> {
        Ok(match message.name.as_str() {
            "snapshot" => {
                let Snapshot { device, tags } = data(message)?;
                let mut lines = self.status(&device);
                for tag in tags.into_iter().filter(|tag| tag.kind != Kind::Command) {
                    let key = (tag.device, tag.tag);
                    self.tags.entry(key.clone()).or_default().unit = tag.unit;
                    lines += &self.reading(key, tag.value, tag.quality, tag.time.unwrap_or_else(Time::now));
                }
                lines
            }
            "tags" => {
                let changes = data::<Vec<TagChange>>(message)?.into_iter();
                changes
                    .map(|it| self.reading((it.device, it.tag), it.value, it.quality, it.time))
                    .collect()
            }
            "device" => self.status(&data(message)?),
            "event" => {
                let Event {
                    time,
                    device,
                    kind,
                    message,
                    ..
                } = data(message)?;
                line(time, &format!("{device}  {kind}: {message}"))
            }
            "write" => {
                let record: WriteRecord = data(message)?;
                line(record.finished.unwrap_or(record.created), &outcome(&record))
            }
            "lagged" => {
                let Lagged { missed } = data(message)?;
                line(
                    Time::now(),
                    &format!("missed {missed} messages by reading too slowly; the present values follow"),
                )
            }
            _ => String::new(),
        })
    }

    fn status(&mut self, device: &DeviceInfo) -> String {
        if self.statuses.insert(device.id.clone(), device.status) == Some(device.status) {
            return String::new();
        }
        line(Time::now(), &format!("{}  is {}", device.id, device.status))
    }

    fn reading(&mut self, key: (String, String), value: Option<Value>, quality: Quality, time: Time) -> String {
        let name = format!("{}  {}", key.0, key.1);
        let shown = self.tags.entry(key).or_default();
        let reading = match &value {
            Some(value) => value_with_unit(Some(value), shown.unit.as_deref()),
            None => format!("({quality})"),
        };
        if reading == shown.reading {
            return String::new();
        }
        shown.reading = reading;
        line(time, &format!("{name:40}  {}", shown.reading))
    }
}

fn line(time: Time, words: &str) -> String {
    format!("{}  {}\n", time_of_day(time), text::plain(words))
}
