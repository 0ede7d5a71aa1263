//! `tagwire check`: every mistake in a configuration, or what it will do on each line.

use std::path::PathBuf;

use super::Failure;
use crate::config::{self, Config};

/// The `--config` option.
#[derive(clap::Args)]
pub struct ConfigArg {
    /// The configuration file
    #[arg(id = "config", long, short, value_name = "FILE", env = "TAGWIRE_CONFIG")]
    #[arg(default_value = "/etc/tagwire/tagwire.toml")]
    pub path: PathBuf,
}

impl ConfigArg {
    pub fn load(&self) -> Result<Config, Failure> {
        config::load(&self.path).map_err(|mistakes| Failure::mistakes(&mistakes))
    }
}
