//! What the subcommands that talk to a running gateway have in common: the way there, and the exit codes.

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use super::Failure;
use super::output::{complain, note};
use crate::cli::client::{self, Call, Client, Message};
use crate::config::read_argument;
use crate::model::WriteState;
use crate::model::source::ConfigError;

const BETWEEN_RECONNECTIONS: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
#[command(next_help_heading = "Gateway")]
pub struct Connection {
    /// Where the gateway listens
    #[arg(long, global = true, env = "TAGWIRE_URL", default_value = "http://127.0.0.1:8470")]
    url: String,
    /// A token's secret. Other users of this machine can see a flag, so prefer the variable or a file
    #[arg(long, global = true, env = "TAGWIRE_TOKEN", hide_env_values = true, value_name = "SECRET")]
    token: Option<String>,
    /// A file that holds a token's secret; it outranks --token
    #[arg(long, global = true, env = "TAGWIRE_TOKEN_FILE", value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// For HTTPS: trust the certificates in this PEM file, in place of the system's
    #[arg(long, global = true, env = "TAGWIRE_CA_FILE", value_name = "FILE")]
    ca_file: Option<PathBuf>,
}

impl Connection {
    pub fn client(&self) -> Result<Client, Stop> {
        let token = match &self.token_file {
            Some(path) => Some(read_argument(path)?.text),
            None => self.token.clone(),
        };
        let token = token.as_deref().filter(|token| !token.trim().is_empty());
        Ok(Client::new(&self.url, token, self.ca_file.as_deref())?)
    }
}

/// Scripts rely on these numbers, which `docs/command-line.md` lists. 2 is clap's, for a wrong command line.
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
pub struct Stop(pub Exit, pub String);

impl Stop {
    /// For an error during a request that writes. Unless the gateway refused it or never heard it, it may take effect.
    pub fn of_write(error: client::Error, way_to_learn: &str) -> Self {
        match error {
            client::Error::Lost { .. } | client::Error::Foreign { .. } => {
                Self(Exit::Unknown, format!("{error}\nthe outcome is unknown; {way_to_learn}"))
            }
            _ => error.into(),
        }
    }
}

impl From<client::Error> for Stop {
    fn from(error: client::Error) -> Self {
        let exit = match error {
            client::Error::Setup(_) => Exit::Error,
            client::Error::Unreachable { .. } | client::Error::Lost { .. } | client::Error::Foreign { .. } => {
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
        Self(exit, error.to_string())
    }
}

impl From<Failure> for Stop {
    fn from(Failure(message): Failure) -> Self {
        Self(Exit::Error, message)
    }
}

impl From<ConfigError> for Stop {
    fn from(mistake: ConfigError) -> Self {
        Self(Exit::Error, mistake.to_string())
    }
}

pub fn finish(outcome: Result<Exit, Stop>) -> Result<ExitCode, Failure> {
    let exit = outcome.unwrap_or_else(|Stop(exit, message)| {
        complain(&message);
        exit
    });
    Ok(ExitCode::from(exit as u8))
}

/// Hands each event to `show` until that returns false. A stream that once worked is opened again when it breaks,
/// since restarting the gateway is part of commissioning.
pub fn follow(
    client: &Client,
    call: impl Fn() -> Call,
    mut show: impl FnMut(&Message) -> Result<bool, Stop>,
) -> Result<Exit, Stop> {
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
            std::thread::sleep(BETWEEN_RECONNECTIONS);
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
pub fn data<T: serde::de::DeserializeOwned>(Message { name, data }: &Message) -> Result<T, Stop> {
    serde_json::from_str(data)
        .map_err(|error| Stop(Exit::Error, format!("the gateway's {name} event cannot be read: {error}")))
}
