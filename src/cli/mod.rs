//! The command line: a file for each subcommand.

mod check;
mod completions;
mod man;
mod output;
mod profiles;
mod simulate;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::source::Mistake;

/// A SCADA gateway: polls instruments safely and serves their tags over HTTP and MQTT.
#[derive(Parser)]
#[command(name = "tagwire", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List the built-in profiles, or show one profile's tags
    Profiles(profiles::Args),
    /// Serve one simulated instrument on a pty or a loopback port
    Simulate(simulate::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the manual pages to a folder
    Man(man::Args),
}

/// Why a subcommand gave up: a message for standard error, which ends the program with exit code 1.
#[derive(Debug)]
pub struct Failure(pub String);

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// One line for each mistake.
    pub fn mistakes(mistakes: &[Mistake]) -> Self {
        Self(mistakes.iter().map(Mistake::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Profiles(args) => profiles::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Completions(args) => completions::run(args),
        Command::Man(args) => man::run(args),
    };
    outcome.unwrap_or_else(|Failure(message)| {
        for line in message.lines() {
            eprintln!("error: {line}");
        }
        ExitCode::FAILURE
    })
}
