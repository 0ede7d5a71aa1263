//! `tagwire program`: a controller's ramp program, read or written whole.

use std::path::{Path, PathBuf};

use ureq::http::Method;

use super::output::{print, print_json, table, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::api::{Program, ProgramOutcome, ProgramStep, StepOutcome};
use crate::cli::client::{Call, Client};
use crate::config::read_argument;
use crate::model::source::{ConfigError, abridge};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON. The JSON from get is the file that put takes
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show a program
    Get(ProgramId),
    /// Check a whole program, and then write it step by step
    Put {
        #[command(flatten)]
        id: ProgramId,
        /// The program as JSON: {"steps": [{"duration": 30, "temperature": 120}]}
        file: PathBuf,
    },
}

#[derive(clap::Args)]
struct ProgramId {
    /// The device's id
    device: String,
    /// The program's number on the instrument
    number: u8,
}

impl ProgramId {
    fn call(&self, method: Method) -> Call {
        Call::new(method, &["devices", &self.device, "programs", &self.number.to_string()])
    }
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    match &args.action {
        Action::Get(id) => get(&client, id, args.json),
        Action::Put { id, file } => put(&client, id, &read(file)?, args.json),
    }
}

fn get(client: &Client, id: &ProgramId, json: bool) -> Result<Exit, RemoteFailure> {
    let reply = client.send(id.call(Method::GET))?;
    let program: Program = reply.parse()?;
    let row = |(number, step): (usize, &ProgramStep)| {
        let temperature = value_with_unit(Some(&step.temperature), program.unit.as_deref());
        [
            number.to_string(),
            value_with_unit(Some(&step.duration), Some("min")),
            temperature,
        ]
    };
    if json {
        print_json(&file_text(&program))?;
    } else {
        print(&table(
            ["Step", "Duration", "Temperature"],
            (1..).zip(&program.steps).map(row),
        ))?;
    }
    Ok(Exit::Done)
}

/// JSON with a line for each step, since people edit it.
fn file_text(program: &Program) -> String {
    let unit = program
        .unit
        .as_deref()
        .map(|unit| format!("  \"unit\": {},\n", serde_json::json!(unit)));
    let step = |ProgramStep { duration, temperature }: &ProgramStep| {
        format!("    {{\"duration\": {duration}, \"temperature\": {temperature}}}")
    };
    let steps: Vec<_> = program.steps.iter().map(step).collect();
    format!(
        "{{\n{}  \"steps\": [\n{}\n  ]\n}}",
        unit.unwrap_or_default(),
        steps.join(",\n")
    )
}

fn read(path: &Path) -> Result<Program, ConfigError> {
    let source = read_argument(path)?;
    serde_json::from_str(&source.text).map_err(|error| {
        let message = error.to_string();
        let cause = message
            .rsplit_once(" at line ")
            .map_or(message.as_str(), |(cause, _)| cause);
        let cause = abridge(format!(
            "{cause}; a program is JSON, as tagwire program get --json prints it"
        ));
        ConfigError {
            file: source.name,
            line: Some(error.line().max(1)),
            cause,
        }
    })
}

fn put(client: &Client, id: &ProgramId, program: &Program, json: bool) -> Result<Exit, RemoteFailure> {
    let call = id
        .call(Method::PUT)
        .body(serde_json::json!(program).to_string())
        .with_long_timeout();
    let unknown_outcome = |error| {
        RemoteFailure::of_write(
            error,
            &format!("tagwire writes --device {} shows how far it got", id.device),
        )
    };
    let reply = client.send(call).map_err(unknown_outcome)?;
    let outcome: ProgramOutcome = reply.parse().map_err(unknown_outcome)?;
    let row = |step: &StepOutcome| {
        let state = match step.writes.last() {
            _ if step.confirmed => "confirmed".to_owned(),
            Some(last) if Exit::from(last.state) != Exit::Done => last.state.to_string(),
            Some(_) => "written in part".to_owned(),
            None => "not written".to_owned(),
        };
        [step.step.to_string(), state]
    };
    if json {
        print_json(&reply.body)
    } else {
        print(&table(["Step", "Outcome"], outcome.steps.iter().map(row)))
    }?;
    if outcome.confirmed {
        return Ok(Exit::Done);
    }
    let mut exits = outcome
        .steps
        .iter()
        .flat_map(|step| &step.writes)
        .map(|write| Exit::from(write.state));
    let exit = exits.find(|exit| *exit != Exit::Done).unwrap_or(Exit::Failed);
    Err(RemoteFailure::new(
        exit,
        outcome
            .detail
            .unwrap_or_else(|| "the program was not written in full".to_owned()),
    ))
}
