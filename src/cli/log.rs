//! `tagwire log`: the samples that an instrument has recorded by itself.

use super::output::{date_and_time, print, print_rows, table, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::api::LogRow;
use crate::cli::client::Call;
use crate::model::text;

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

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let call = Call::get(&["devices", &args.device, "log"])
        .query("format", args.csv.then_some("csv"))
        .with_long_timeout();
    let reply = args.connection.client()?.send(call)?;
    if args.csv {
        print(
            &reply
                .text()?
                .lines()
                .map(|line| text::plain(line) + "\r\n")
                .collect::<String>(),
        )?;
    } else {
        print_rows(&reply, args.json, log_table)?;
    }
    Ok(Exit::Done)
}

fn log_table(rows: &[LogRow]) -> String {
    let row = |row: &LogRow| {
        let time = row.time.map_or("before a restart".to_owned(), date_and_time);
        [time, value_with_unit(row.value.as_ref(), None), row.quality.to_string()]
    };
    table(["Time", "Value", "Quality"], rows.iter().map(row))
}
