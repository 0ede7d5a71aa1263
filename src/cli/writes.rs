//! `tagwire writes`: the audit trail, and withdrawing a queued write.

use ureq::http::Method;

use super::output::{date_and_time, outcome, print, print_json, print_rows, table, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::cli::client::Call;
use crate::model::{WriteId, WriteRecord, WriteState};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// Only writes to this device
    #[arg(long)]
    device: Option<String>,
    /// Only writes to this tag
    #[arg(long)]
    tag: Option<String>,
    /// Only writes in this state, such as queued or failed
    #[arg(long)]
    state: Option<WriteState>,
    /// Only writes from this source: http:TOKEN_NAME, http or mqtt
    #[arg(long)]
    source: Option<String>,
    /// Only writes made since then: 2026-01-05T10:00:00Z, or -15m
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: Option<String>,
    /// Only writes made until then
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: Option<String>,
    /// Only writes older than this one, for the next page
    #[arg(long, value_name = "ID")]
    before: Option<WriteId>,
    /// How many to list, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: u32,
    /// Print the records as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show one write, and exit as tagwire set would have
    Show {
        /// The write's number
        id: WriteId,
    },
    /// Withdraw a write that is still queued
    Cancel {
        /// The write's number
        id: WriteId,
    },
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    let (method, id) = match args.action {
        Some(Action::Show { id }) => (Method::GET, id),
        Some(Action::Cancel { id }) => (Method::DELETE, id),
        None => {
            let call = Call::get(&["writes"])
                .query("device", args.device)
                .query("tag", args.tag)
                .query("state", args.state)
                .query("source", args.source)
                .query("from", args.from)
                .query("to", args.to)
                .query("before", args.before)
                .query("limit", Some(args.limit));
            print_rows(&client.send(call)?, args.json, write_table)?;
            return Ok(Exit::Done);
        }
    };
    let cancels = method == Method::DELETE;
    let reply = client.send(Call::new(method, &["writes", &id.to_string()]))?;
    let record: WriteRecord = reply.parse()?;
    if args.json {
        print_json(&reply.body)
    } else {
        print(&format!("{}\n", outcome(&record)))
    }?;
    Ok(if cancels && record.state == WriteState::Cancelled {
        Exit::Done
    } else {
        record.state.into()
    })
}

fn write_table(records: &[WriteRecord]) -> String {
    let row = |record: &WriteRecord| {
        [
            record.id.to_string(),
            date_and_time(record.created),
            record.device.clone(),
            record.tag.clone(),
            value_with_unit(record.previous.as_ref(), None),
            value_with_unit(record.value.as_ref(), None),
            record.state.to_string(),
            record.source.clone(),
            record.detail.clone().unwrap_or_default(),
        ]
    };
    table(
        [
            "Id", "Created", "Device", "Tag", "From", "To", "State", "Source", "Detail",
        ],
        records.iter().map(row),
    )
}
