//! The configuration, read and validated. Nothing later checks it again.

mod address_map;
mod bus;
mod device;
mod endpoint;
mod files;
mod http;
mod mqtt;
pub mod pem;
mod profile_cache;
mod read;
mod section;
mod site;
mod storage;
#[cfg(test)]
mod tests;
mod types;
mod writable;

use std::path::Path;

pub use types::*;

pub use self::endpoint::HostPort;
pub use self::read::{read_argument, read_source, require_regular};

use crate::model::source::{ConfigError, Source};
use crate::profile::DriverKind;
use files::Files;
use profile_cache::ProfileCache;
use section::{Diagnostics, Section};

/// Reads and validates a configuration file, with the profiles and secrets that it names.
///
/// It opens no port and resolves no name.
pub fn load(path: &Path, drivers: &[DriverKind]) -> Result<Config, Vec<ConfigError>> {
    let mut warnings = Vec::new();
    let source = read_source(path, None, &mut warnings).map_err(|error| vec![error])?;
    // A failed save can leave an empty file. A reload must not take that as the removal of every device.
    if source.text.trim().is_empty() {
        return Err(vec![
            source.error_at(0, "the file is empty; start from the example configuration"),
        ]);
    }
    let mut config = validate(&source, &Files::beside(path), &[], drivers)?;
    config.warnings.splice(0..0, warnings);
    Ok(config)
}

/// [`load`] for a configuration in memory, whose name stands for its path. A device's `profile` is looked for by name
/// among `profiles` before the disk.
#[cfg(any(test, feature = "fuzzing"))]
pub fn parse(source: &Source, profiles: &[Source], drivers: &[DriverKind]) -> Result<Config, Vec<ConfigError>> {
    validate(source, &Files::beside(Path::new(&source.name)), profiles, drivers)
}

fn validate(
    source: &Source,
    files: &Files,
    profiles: &[Source],
    drivers: &[DriverKind],
) -> Result<Config, Vec<ConfigError>> {
    let document = source.toml_document()?;
    let diagnostics = Diagnostics::new(source);
    let root = Section::root(&diagnostics, document.get_ref());
    root.allow(&["gateway", "http", "mqtt", "history", "bus", "device"]);

    let gateway = storage::gateway(&root.section("gateway"), files);
    let http = http::read(&root.section("http"), files);
    let mqtt = root
        .has("mqtt")
        .then(|| mqtt::read(&root.section("mqtt"), &gateway.id, files))
        .flatten();
    let history = storage::history(&root.section("history"));
    let buses = bus::read_all(&root.section("bus"), files);
    let devices = device::read_all(
        &root.section("device"),
        &buses,
        &mut ProfileCache::new(&diagnostics, files, profiles, drivers),
    );
    let buses = buses.into_iter().filter_map(|bus| bus.config).collect();
    Ok(Config {
        gateway,
        http,
        mqtt,
        history,
        buses,
        devices,
        warnings: diagnostics.finish()?,
    })
}
