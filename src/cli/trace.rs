//! `tagwire trace`: the frames on a running bus, in bytes and in words.

use super::output::{event_as_json, note, time_of_day, try_print};
use super::remote::{Connection, Exit, RemoteFailure, data, follow};
use crate::api::{BusInfo, DeviceInfo, Lagged};
use crate::cli::client::Call;
use crate::live::{BusStatus, Direction, TraceFrame};
use crate::model::text;

#[derive(clap::Args)]
pub struct Args {
    /// The bus's id, as in the configuration
    bus: String,
    /// Only the frames to and from this device
    #[arg(long)]
    device: Option<String>,
    /// Only the frames with an error
    #[arg(long)]
    errors: bool,
    /// Stop after this many frames
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print each event of the stream as one line of JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    if let Some(device) = &args.device {
        let DeviceInfo { bus, .. } = client.fetch(Call::get(&["devices", device]))?;
        if bus != args.bus {
            return Err(RemoteFailure::new(
                Exit::NotFound,
                format!("{device} is on the bus {bus}, not on {}", args.bus),
            ));
        }
    }
    let bus: BusInfo = client.fetch(Call::get(&["buses", &args.bus]))?;
    if let Some(error) = bus.last_error.filter(|_| bus.status == BusStatus::Offline) {
        note(&text::plain(&format!(
            "no frame can pass while {} is offline: {}",
            bus.id, error.message
        )));
    }
    let mut shown = 0;
    follow(
        &client,
        || Call::get(&["buses", &args.bus, "trace"]),
        |message| match message.name.as_str() {
            "frame" => {
                let frame: TraceFrame = data(message)?;
                let is_other_device = args.device.as_ref().is_some_and(|device| *device != *frame.device);
                if is_other_device || args.errors && frame.fault.is_none() {
                    return Ok(true);
                }
                shown += 1;
                let is_read = try_print(&if args.json {
                    event_as_json(message)
                } else {
                    lines(&frame)
                })?;
                Ok(is_read && args.count != Some(shown))
            }
            "lagged" if args.json => Ok(try_print(&event_as_json(message))?),
            "lagged" => {
                note(&format!(
                    "missed {} frames by reading too slowly",
                    data::<Lagged>(message)?.missed
                ));
                Ok(true)
            }
            _ => Ok(true),
        },
    )
}

/// The frame's meaning, with its bytes on the lines below.
fn lines(frame: &TraceFrame) -> String {
    let arrow = match frame.direction {
        Direction::Tx => "->",
        Direction::Rx => "<-",
    };
    let fault = frame
        .fault
        .map(|fault| format!("{}: ", fault.name().to_uppercase()))
        .unwrap_or_default();
    let head = text::plain(&format!("{}  {arrow} {}  ", time_of_day(frame.time), frame.device));
    let mut lines = format!("{head}{fault}{}\n", text::plain(&frame.meaning));
    let bytes = text::plain(&frame.bytes);
    for row in bytes.split_whitespace().collect::<Vec<_>>().chunks(24) {
        lines += &format!("{:indent$}{}\n", "", row.join(" "), indent = head.chars().count());
    }
    lines
}
