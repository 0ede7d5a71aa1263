//! The command line. Each subcommand has a module of its own. These modules serve the subcommands: `client` calls a
//! running gateway's HTTP API, `backup` saves and restores instruments' settings, `demo_plant` is the demo's simulated
//! factory, and `remote` and `output` hold what several subcommands share.

pub(crate) mod backup;
mod check;
mod client;
mod completions;
mod db;
mod demo;
mod demo_plant;
mod get;
mod log;
mod man;
mod output;
mod profiles;
mod program;
mod remote;
mod run;
mod scan;
mod set;
mod settings;
mod simulate;
mod token;
mod trace;
mod watch;
mod writes;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::model::source::ConfigError;

/// A SCADA gateway: polls instruments safely and serves their tags over HTTP and MQTT.
#[derive(Parser)]
#[command(name = "tagwire", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(run::Args),
    /// List every error in a configuration, or show each device's reads and each bus's load
    Check(check::Args),
    /// Find the instruments on a port or an endpoint, and print a configuration for them
    Scan(scan::Args),
    /// List the built-in profiles, or show one profile's tags
    Profiles(profiles::Args),
    /// Run the gateway against a simulated factory; it needs no configuration or hardware
    Demo(demo::Args),
    /// Serve one simulated instrument on a pty or a loopback port
    Simulate(simulate::Args),
    /// Show a running gateway's devices, buses, alarms or tags
    Get(get::Args),
    /// Write a value or a command, and wait for the outcome
    Set(set::Args),
    /// List the audit trail, or show or cancel one write
    Writes(writes::Args),
    /// Follow changes, events and writes as they happen
    Watch(watch::Args),
    /// Follow the frames on a bus
    Trace(trace::Args),
    /// Back up, compare and restore an instrument's settings
    Settings(settings::Args),
    /// Read or write a controller's ramp program
    Program(program::Args),
    /// Download the log that an instrument keeps by itself
    Log(log::Args),
    /// Back up or verify the database
    Db(db::Args),
    /// Create a secret, and print the lines that put it into a configuration
    Token(token::Args),
    /// Print a shell's completion script
    Completions(completions::Args),
    /// Write the manual pages to a folder
    Man(man::Args),
}

/// Why a subcommand failed. The message goes to standard error, and the program exits with code 1.
#[derive(Debug)]
pub struct Failure(pub String);

impl Failure {
    pub fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    /// One line for each error.
    pub fn from_errors(errors: &[ConfigError]) -> Self {
        Self(errors.iter().map(ConfigError::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

pub fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(args) => run::run(args),
        Command::Check(args) => check::run(args),
        Command::Scan(args) => scan::run(args),
        Command::Profiles(args) => profiles::run(args),
        Command::Demo(args) => demo::run(args),
        Command::Simulate(args) => simulate::run(args),
        Command::Get(args) => remote::finish(get::run(args)),
        Command::Set(args) => remote::finish(set::run(args)),
        Command::Writes(args) => remote::finish(writes::run(args)),
        Command::Watch(args) => remote::finish(watch::run(args)),
        Command::Trace(args) => remote::finish(trace::run(args)),
        Command::Settings(args) => remote::finish(settings::run(args)),
        Command::Program(args) => remote::finish(program::run(args)),
        Command::Log(args) => remote::finish(log::run(args)),
        Command::Db(args) => db::run(args),
        Command::Token(args) => token::run(args),
        Command::Completions(args) => completions::run(args),
        Command::Man(args) => man::run(args),
    };
    outcome.unwrap_or_else(|Failure(message)| {
        output::print_error(&message);
        ExitCode::FAILURE
    })
}
