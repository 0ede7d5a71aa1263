//! `tagwire token`: a new secret, and the lines that put it into a configuration.

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use super::Failure;
use super::output::{print, print_as_json};
use crate::cli::client::random_hex;
use crate::model::text;

#[derive(clap::Args)]
pub struct Args {
    /// Who will use it; the audit trail shows this name
    #[arg(value_parser = name)]
    name: String,
    /// What it may do
    #[arg(long, value_parser = ["read", "write"], default_value = "read")]
    role: String,
    /// Put the secret in this new file, which only its owner can read, and not in the printed lines
    #[arg(long, value_name = "FILE")]
    secret_file: Option<PathBuf>,
    /// Print the same keys as JSON
    #[arg(long)]
    json: bool,
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_valid = (1..=64).contains(&text.chars().count()) && !text.contains(text::is_display_control);
    is_valid
        .then(|| text.to_owned())
        .ok_or("a name takes 1 to 64 characters, on one line")
}

pub fn run(args: Args) -> Result<ExitCode, Failure> {
    let secret = random_hex::<24>()?;
    let secret = match &args.secret_file {
        None => ("secret", secret),
        Some(path) => {
            store(&secret, path).map_err(|error| {
                let fix = if error.kind() == io::ErrorKind::AlreadyExists {
                    "remove it, or choose"
                } else {
                    "choose"
                };
                Failure(format!("cannot write {}: {error}; {fix} another path", path.display()))
            })?;
            ("secret_file", std::path::absolute(path)?.display().to_string())
        }
    };
    let keys = [("name", args.name), secret, ("role", args.role)];
    let token: toml::Table = keys
        .into_iter()
        .map(|(key, value)| (key.to_owned(), value.into()))
        .collect();
    if args.json {
        print_as_json(&token)
    } else {
        print(&format!("[[http.token]]\n{token}"))
    }
}

fn store(secret: &str, path: &Path) -> io::Result<()> {
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    writeln!(file, "{secret}")?;
    file.sync_all()
}
