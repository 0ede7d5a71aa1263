//! `tagwire program`: a controller's ramp program, read or written whole.

use std::path::{Path, PathBuf};

use ureq::http::Method;

use super::output::{amount, print, print_json, table};
use super::remote::{Connection, Exit, Stop};
use crate::api::{Program, ProgramOutcome, ProgramStep, StepOutcome};
use crate::cli::client::{Call, Client};
use crate::config::read_argument;
use crate::model::source::{ConfigError, abridge};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Print JSON. That of get is the file that put takes
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show a program
    Get(Place),
    /// Check a whole program, and then write it step by step
    Put {
        #[command(flatten)]
        place: Place,
        /// The program as JSON: {"steps": [{"duration": 30, "temperature": 120}]}
        file: PathBuf,
    },
}

#[derive(clap::Args)]
struct Place {
    /// The device's id
    device: String,
    /// The program's number on the instrument
    number: u8,
}

impl Place {
    fn call(&self, method: Method) -> Call {
        Call::new(method, &["devices", &self.device, "programs", &self.number.to_string()])
    }
}

pub fn run(args: Args) -> Result<Exit, Stop> {
    let client = args.connection.client()?;
    match &args.action {
        Action::Get(place) => get(&client, place, args.json),
        Action::Put { place, file } => put(&client, place, &read(file)?, args.json),
    }
}

fn get(client: &Client, place: &Place, json: bool) -> Result<Exit, Stop> {
    let reply = client.send(place.call(Method::GET))?;
    let program: Program = reply.parse()?;
    let row = |(number, step): (usize, &ProgramStep)| {
        let temperature = amount(Some(&step.temperature), program.unit.as_deref());
        [number.to_string(), amount(Some(&step.duration), Some("min")), temperature]
    };
    if json {
        print_json(&file_text(&program))?;
    } else {
        print(&table(["Step", "Duration", "Temperature"], (1..).zip(&program.steps).map(row)))?;
    }
    Ok(Exit::Done)
}

/// JSON with a line for each step, since people edit it.
fn file_text(program: &Program) -> String {
    let unit = program.unit.as_deref().map(|unit| format!("  \"unit\": {},\n", serde_json::json!(unit)));
    let step = |ProgramStep { duration, temperature }: &ProgramStep| {
        format!("    {{\"duration\": {duration}, \"temperature\": {temperature}}}")
    };
    let steps: Vec<_> = program.steps.iter().map(step).collect();
    format!("{{\n{}  \"steps\": [\n{}\n  ]\n}}", unit.unwrap_or_default(), steps.join(",\n"))
}

fn read(path: &Path) -> Result<Program, ConfigError> {
    let source = read_argument(path)?;
    serde_json::from_str(&source.text).map_err(|error| {
        let message = error.to_string();
        let cause = message.rsplit_once(" at line ").map_or(message.as_str(), |(cause, _)| cause);
        let cause = abridge(format!("{cause}; a program is JSON, as tagwire program get --json prints it"));
        ConfigError { file: source.name, line: Some(error.line().max(1)), cause }
    })
}

fn put(client: &Client, place: &Place, program: &Program, json: bool) -> Result<Exit, Stop> {
    let call = place.call(Method::PUT).body(serde_json::json!(program).to_string()).patient();
    let unsure =
        |error| Stop::of_write(error, &format!("tagwire writes --device {} shows how far it got", place.device));
    let reply = client.send(call).map_err(unsure)?;
    let outcome: ProgramOutcome = reply.parse().map_err(unsure)?;
    let row = |step: &StepOutcome| {
        let state = match step.writes.last() {
            _ if step.confirmed => "confirmed".to_owned(),
            Some(last) if Exit::from(last.state) != Exit::Done => last.state.to_string(),
            Some(_) => "written in part".to_owned(),
            None => "not written".to_owned(),
        };
        [step.step.to_string(), state]
    };
    if json { print_json(&reply.body) } else { print(&table(["Step", "Outcome"], outcome.steps.iter().map(row))) }?;
    if outcome.confirmed {
        return Ok(Exit::Done);
    }
    let mut exits = outcome.steps.iter().flat_map(|step| &step.writes).map(|write| Exit::from(write.state));
    let exit = exits.find(|exit| *exit != Exit::Done).unwrap_or(Exit::Failed);
    Err(Stop(exit, outcome.detail.unwrap_or_else(|| "the program was not written in full".to_owned())))
}
