//! `tagwire set`: one write, and its outcome.

use std::time::{Duration, Instant};

use super::output::{note, outcome, print, print_as_json};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::cli::client::{self, Write};
use crate::model::parse_duration;

/// If a write takes longer than this, the user is told how to withdraw it.
const HINT_AFTER: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Args {
    /// The device's id
    device: String,
    /// The tag to write
    tag: String,
    /// A number, true, false or the name of a choice. A command takes true
    #[arg(allow_negative_numbers = true)]
    value: String,
    /// How long the write may stay unsent [default: 30s, for a command 5s]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    ttl: Option<Duration>,
    /// Stop waiting after this long, and leave the write under way; 0 only queues it [default: until it ends]
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
    /// Within a day, a repeat with the same key reports the first write and sends nothing [default: a random one]
    #[arg(long, value_name = "KEY")]
    idempotency_key: Option<String>,
    /// Print the write's record as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    let key = args.idempotency_key.map_or_else(client::random_hex::<16>, Ok)?;
    let deadline = args.wait.map(|wait| Instant::now() + wait);
    let write = Write {
        device: &args.device,
        tag: &args.tag,
        body: args.value,
        ttl: args.ttl,
        idempotency_key: &key,
    };
    let record = client
        .submit(write, args.wait.unwrap_or(HINT_AFTER).min(HINT_AFTER))
        .map_err(|error| {
            RemoteFailure::of_write(
                error,
                &format!("see tagwire writes, or repeat the command with --idempotency-key {key}"),
            )
        })?;
    let id = record.id;
    if !record.state.is_final() && args.wait.is_none_or(|wait| wait > HINT_AFTER) {
        note(&format!(
            "write {id} is {}; Ctrl-C leaves it so, and tagwire writes cancel {id} withdraws it",
            record.state
        ));
    }
    let record = client.follow(record, deadline).map_err(|error| {
        RemoteFailure::new(
            Exit::Unknown,
            format!("{error}\nthe gateway took the write; tagwire writes show {id} tells its outcome"),
        )
    })?;
    if args.json {
        print_as_json(&record)
    } else {
        print(&format!("{}\n", outcome(&record)))
    }?;
    Ok(record.state.into())
}
