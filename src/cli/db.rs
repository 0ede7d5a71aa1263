//! `tagwire db`: copies and verifies the database, whether or not the gateway is running.

use std::path::PathBuf;
use std::process::ExitCode;

use super::Failure;
use super::check::ConfigArg;
use super::output::{count, print};
use crate::store;

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Copy the database, as it is at one instant, to a new file
    Backup {
        /// The copy to make
        file: PathBuf,
        /// The database to copy, instead of the one in the configuration
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
        #[command(flatten)]
        config: ConfigArg,
    },
    /// Read all of the database, and say what it holds or how it is damaged
    Check {
        /// A backup or other database to check, instead of the one in the configuration
        file: Option<PathBuf>,
        #[command(flatten)]
        config: ConfigArg,
    },
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match args.action {
        Action::Backup { file, from, config } => {
            let database = database(from, &config)?;
            let bytes = runtime.block_on(store::backup(&database, &file))?;
            print(&format!(
                "copied {} to {} ({})\n",
                database.display(),
                file.display(),
                megabytes(bytes)
            ))
        }
        Action::Check { file, config } => {
            let database = database(file, &config)?;
            let found = runtime.block_on(store::check(&database))?;
            let counts = [
                (found.devices, "device"),
                (found.tags, "tag"),
                (found.samples, "sample"),
                (found.writes, "write"),
                (found.events, "event"),
            ];
            let counts = counts.map(|(number, noun)| count(number as usize, noun)).join(", ");
            print(&format!(
                "{} is valid: {counts} ({})\n",
                database.display(),
                megabytes(found.bytes)
            ))
        }
    }
}

fn database(named: Option<PathBuf>, config: &ConfigArg) -> Result<PathBuf, Failure> {
    match named {
        Some(path) => Ok(path),
        None => Ok(store::database_path(&config.load()?.gateway.data_dir)),
    }
}

fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}
