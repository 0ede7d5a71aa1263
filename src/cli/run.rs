//! `tagwire run`: the gateway itself.

use std::process::ExitCode;

use super::Failure;
use super::check::ConfigArg;
use crate::daemon;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    daemon::run(&args.config.path, |_| {})?;
    Ok(ExitCode::SUCCESS)
}
