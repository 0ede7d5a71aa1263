//! What the subcommands that talk to a running gateway share: the connection options and the exit codes.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::Failure;
use super::output::{note, print_error};
use crate::cli::client::{self, Call, Client, Message};
use crate::config::read_argument;
use crate::model::WriteState;
use crate::model::source::ConfigError;

const RECONNECT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Connection {
    /// Where the gateway listens
    #[arg(long, global = true, env = "TAGWIRE_URL", default_value = "http://127.0.0.1:8470")]
    url: String,
    /// A token's secret. Other users of this machine can see a command line, so prefer the variable or a file
    #[arg(
        long,
        global = true,
        env = "TAGWIRE_TOKEN",
        hide_env_values = true,
        value_name = "SECRET"
    )]
    token: Option<String>,
    /// A file that holds a token's secret; it overrides --token
    #[arg(long, global = true, env = "TAGWIRE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For HTTPS: trust the certificates in this PEM file, instead of the system's
    #[arg(long, global = true, env = "TAGWIRE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Connection {
    pub fn client(&self) -> Result<Client, RemoteFailure> {
        let token = match &self.token_file {
            Some(path) => Some(read_argument(path)?.text),
            None => self.token.clone(),
        };
        let token = token.as_deref().filter(|token| !token.trim().is_empty());
        Ok(Client::new(&self.url, token, self.ca_file.as_deref())?)
    }
}

/// The exit codes. Scripts rely on these numbers, which `docs/command-line.md` lists. Clap uses 2 for a wrong command
/// line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Error = 1,
    Unreachable = 3,
    Denied = 4,
    NotFound = 5,
    Rejected = 6,
    NotNow = 7,
    Failed = 8,
    NotSent = 9,
    Unknown = 10,
    UnderWay = 11,
    NotGood = 12,
    Differs = 13,
}

impl From<WriteState> for Exit {
    fn from(state: WriteState) -> Self {
        match state {
            WriteState::Confirmed | WriteState::Acknowledged => Self::Done,
            WriteState::Queued | WriteState::Sent => Self::UnderWay,
            WriteState::Failed => Self::Failed,
            WriteState::Expired | WriteState::Superseded | WriteState::Cancelled => Self::NotSent,
            WriteState::Unknown => Self::Unknown,
            WriteState::Rejected => Self::Rejected,
        }
    }
}

/// A [`Failure`] with an exit code of its own.
pub struct RemoteFailure {
    pub exit: Exit,
    pub message: String,
}

impl RemoteFailure {
    pub fn new(exit: Exit, message: impl Into<String>) -> Self {
        Self {
            exit,
            message: message.into(),
        }
    }

    /// An error during a write request. The write may still take effect, unless the gateway rejected it or was never
    /// reached. `how_to_check` tells the user how to find out.
    pub fn of_write(error: client::Error, how_to_check: &str) -> Self {
        match error {
            client::Error::Lost { .. } | client::Error::NotTagwire { .. } => Self::new(
                Exit::Unknown,
                format!("{error}\nthe outcome is unknown; {how_to_check}"),
            ),
            _ => error.into(),
        }
    }
}

impl From<client::Error> for RemoteFailure {
    fn from(error: client::Error) -> Self {
        let exit = match error {
            client::Error::Setup(_) => Exit::Error,
            client::Error::Unreachable { .. } | client::Error::Lost { .. } | client::Error::NotTagwire { .. } => {
                Exit::Unreachable
            }
            client::Error::Problem { status, .. } => match status {
                401 | 403 => Exit::Denied,
                404 => Exit::NotFound,
                400 | 409 | 413 | 422 => Exit::Rejected,
                429 | 503 => Exit::NotNow,
                502 | 504 => Exit::Failed,
                _ => Exit::Error,
            },
        };
        Self::new(exit, error.to_string())
    }
}

impl From<Failure> for RemoteFailure {
    fn from(Failure(message): Failure) -> Self {
        Self::new(Exit::Error, message)
    }
}

impl From<ConfigError> for RemoteFailure {
    fn from(error: ConfigError) -> Self {
        Self::new(Exit::Error, error.to_string())
    }
}

pub fn finish(outcome: Result<Exit, RemoteFailure>) -> Result<ExitCode, Failure> {
    let exit = outcome.unwrap_or_else(|RemoteFailure { exit, message }| {
        print_error(&message);
        exit
    });
    Ok(ExitCode::from(exit as u8))
}

/// Passes each event to `show` until that returns `false`. A stream that has worked once is opened again when it
/// breaks, because the gateway is often restarted during commissioning.
pub fn follow(
    client: &Client,
    call: impl Fn() -> Call,
    mut show: impl FnMut(&Message) -> Result<bool, RemoteFailure>,
) -> Result<Exit, RemoteFailure> {
    let mut events = client.events(call())?;
    loop {
        for message in events {
            match message {
                Ok(message) if show(&message)? => {}
                Ok(_) => return Ok(Exit::Done),
                Err(error) => {
                    note(&format!("{error}; trying again"));
                    break;
                }
            }
        }
        events = loop {
            std::thread::sleep(RECONNECT_INTERVAL);
            match client.events(call()) {
                Err(error @ client::Error::Problem { status: 400..429, .. }) => return Err(error.into()),
                Err(_) => {}
                Ok(events) => break events,
            }
        };
        note("connected again");
    }
}

/// The document that an event carries.
pub fn data<T: serde::de::DeserializeOwned>(Message { name, data }: &Message) -> Result<T, RemoteFailure> {
    serde_json::from_str(data).map_err(|error| {
        RemoteFailure::new(
            Exit::Error,
            format!("the gateway's {name} event cannot be read: {error}"),
        )
    })
}
