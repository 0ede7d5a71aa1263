//! `tagwire settings`: an instrument's settings exported to a file, compared with one, or restored from one.

mod apply;
mod export;

use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Failure;
use super::output::{count, note, print, print_as_json, progress_bar, table, value_with_unit};
use super::remote::{Connection, Exit, RemoteFailure};
use crate::cli::backup::{self, Backup, Difference, ReadError, SettingsReader, Tags};
use crate::cli::client::Client;
use crate::config::read_argument;
use crate::model::{parse_duration, text};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Read a device's settings from the instrument, and print them as a TOML file
    Export(export::Args),
    /// Compare a file with what a device holds now
    Diff(DiffArgs),
    /// Show the writes that would make a device match a file, ask, and carry them out
    Apply(apply::Args),
}

/// Which settings a subcommand is about.
#[derive(clap::Args)]
struct Scope {
    /// The device's id
    device: String,
    /// Leave out the settings that match this pattern, such as 'program*'; may be repeated
    #[arg(long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// Stop waiting for unread settings when none has arrived for this long
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, default_value = "1m")]
    timeout: Duration,
}

#[derive(clap::Args)]
struct DiffArgs {
    #[command(flatten)]
    scope: Scope,
    /// A file from tagwire settings export
    file: PathBuf,
    /// Print the differences as JSON
    #[arg(long)]
    json: bool,
}

impl Scope {
    fn includes(&self, tag: &str) -> bool {
        !self.exclude.iter().any(|pattern| text::matches(pattern, tag))
    }

    fn reader<'a>(&'a self, client: &'a Client) -> SettingsReader<'a> {
        SettingsReader {
            client,
            device: &self.device,
            timeout: self.timeout,
        }
    }

    /// The file, checked against the device's profile and tags.
    fn backup(&self, reader: &SettingsReader, path: &Path) -> Result<Backup, RemoteFailure> {
        let mut backup = Backup::parse(read_argument(path)?)?;
        backup.retain(|tag| self.includes(tag));
        let dropped = backup
            .check_against(&reader.device()?, &reader.cached()?)
            .map_err(|all| Failure::from_errors(&all))?;
        if !dropped.is_empty() {
            note(&format!(
                "left out, as hazardous, read-only or changing by itself: {}",
                short_list(&dropped)
            ));
        }
        Ok(backup)
    }
}

impl From<ReadError> for RemoteFailure {
    fn from(error: ReadError) -> Self {
        match error {
            ReadError::Client(error) => error.into(),
            ReadError::Offline { .. } => Self::new(Exit::NotNow, error.to_string()),
        }
    }
}

pub fn run(args: Args) -> Result<Exit, RemoteFailure> {
    let client = args.connection.client()?;
    match args.action {
        Action::Export(args) => export::run(&client, args),
        Action::Diff(args) => diff(&client, args),
        Action::Apply(args) => apply::run(&client, args),
    }
}

fn diff(client: &Client, args: DiffArgs) -> Result<Exit, RemoteFailure> {
    let reader = args.scope.reader(client);
    let backup = args.scope.backup(&reader, &args.file)?;
    let differences = backup::compare(&backup, &read(&reader, &backup)?);
    if args.json {
        print_as_json(&differences)
    } else {
        print(&comparison(&backup, &differences))
    }?;
    Ok(if differences.is_empty() {
        Exit::Done
    } else {
        Exit::Differs
    })
}

/// The device's tags. Those that are in the file are first read again from the instrument.
fn read(reader: &SettingsReader, backup: &Backup) -> Result<Tags, ReadError> {
    reader.fresh(|tag| backup.value(&tag.tag).is_some(), &progress_bar("reading"))
}

fn comparison(backup: &Backup, differences: &[Difference]) -> String {
    let all = count(backup.len(), "setting");
    if differences.is_empty() {
        return format!("The device matches the file in its {all}.\n");
    }
    let row = |Difference {
                   tag,
                   device,
                   quality,
                   unit,
                   file,
               }: &Difference| {
        let held = device.as_ref().map_or(format!("({quality})"), |value| {
            value_with_unit(Some(value), unit.as_deref())
        });
        [tag.clone(), held, file.to_string()]
    };
    let rows = table(["Setting", "Device", "File"], differences.iter().map(row));
    format!(
        "{rows}\nThe device differs from the file in {} of {all}.\n",
        differences.len()
    )
}

/// The first few names, and how many follow.
fn short_list(names: &[impl ToString]) -> String {
    const FEW: usize = 6;
    let first = text::list(names.iter().take(FEW).map(ToString::to_string));
    if names.len() > FEW {
        format!("{first} and {} more", names.len() - FEW)
    } else {
        first
    }
}
