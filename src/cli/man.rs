//! `tagwire man`: a manual page for the program and for each subcommand.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::CommandFactory;

use super::{Cli, Failure};

#[derive(clap::Args)]
pub struct Args {
    /// The folder for tagwire.1 and the other pages; it is created if it does not exist
    #[arg(value_name = "DIR")]
    folder: PathBuf,
}

pub fn run(Args { folder }: Args) -> Result<ExitCode, Failure> {
    std::fs::create_dir_all(&folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &folder))
        .map_err(|error| Failure(format!("cannot write the pages to {}: {error}", folder.display())))?;
    Ok(ExitCode::SUCCESS)
}
