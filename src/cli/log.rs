//! `tagwire log`: the samples that an instrument has recorded by itself.

use super::output::{amount, date_and_time, print_rows, table};
use super::remote::{Connection, Exit, Stop};
use crate::client::Call;
use crate::http::api::LogRow;

#[derive(clap::Args)]
pub struct Args {
    /// The id of a device that keeps a log
    device: String,
    /// Print CSV, with times in UTC
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Print the gateway's answer as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<Exit, Stop> {
    let reply = args.connection.client()?.send(Call::get(&["devices", &args.device, "log"]).patient())?;
    print_rows(&reply, args.json, if args.csv { log_csv } else { log_table })?;
    Ok(Exit::Done)
}

fn log_table(rows: &[LogRow]) -> String {
    let row = |row: &LogRow| {
        let time = row.time.map_or("before a restart".to_owned(), date_and_time);
        [time, amount(row.value.as_ref(), None), row.quality.to_string()]
    };
    table(["Time", "Value", "Quality"], rows.iter().map(row))
}

/// No cell holds free text, so none needs quotes.
fn log_csv(rows: &[LogRow]) -> String {
    let line = |row: &LogRow| {
        let time = row.time.map(|time| time.to_string()).unwrap_or_default();
        let number = row.value.as_ref().filter(|value| value.as_f64().is_some()).map(ToString::to_string);
        format!("{time},{},{}\n", number.unwrap_or_default(), row.quality)
    };
    "time,value,quality\n".to_owned() + &rows.iter().map(line).collect::<String>()
}
