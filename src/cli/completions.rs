//! `tagwire completions`: prints a completion script for a shell.

use std::process::ExitCode;

use clap::CommandFactory;

use super::output::print;
use super::{Cli, Failure};

#[derive(clap::Args)]
pub struct Args {
    /// The shell that will read the script
    shell: clap_complete::Shell,
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    // Generate into a buffer, because the generator panics if it writes to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "tagwire", &mut script);
    print(&String::from_utf8_lossy(&script))
}
