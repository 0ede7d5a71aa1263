//! What an instrument's bytes mean and how it may be treated: load, expand, decode, encode. No I/O.

mod addressing;
pub mod ascii;
mod budget;
mod build;
mod coding;
mod decode;
mod decoder;
pub mod driver;
mod encode;
mod expand;
pub mod file;
mod fit;
mod freshness;
mod graph;
mod name;
mod options;
mod plausible;
pub mod register_map;
mod sentinel;
mod site;
mod tag;
#[cfg(test)]
mod tests;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use addressing::ReadRules;
pub use coding::{BitField, ByteOrder, WireType};
pub use decode::Values;
pub use decoder::{Area, TagDecoder};
pub use driver::{Driver, DriverKind, LogSample};
pub use encode::Encoded;
pub use file::{ProfileFile, Timing};
pub use fit::selects;
pub use freshness::FreshnessChecks;
pub use site::{Site, TagOverride};
pub use tag::*;

use crate::model::source::{ConfigError, Source};
use crate::model::{Protocol, TagIndex, TagMeta, Value};

const BUILT_IN: [(&str, &str); 6] = [
    ("mps3000", include_str!("../../config/profiles/mps3000.toml")),
    ("mm453", include_str!("../../config/profiles/mm453.toml")),
    ("mpt91", include_str!("../../config/profiles/mpt91.toml")),
    ("mpt91-modbus", include_str!("../../config/profiles/mpt91-modbus.toml")),
    ("mrs01", include_str!("../../config/profiles/mrs01.toml")),
    ("mlc9000", include_str!("../../config/profiles/mlc9000.toml")),
];

/// Checking a profile stops after this many errors.
const MAX_PROFILE_ERRORS: usize = 50;

pub fn built_in_names() -> impl Iterator<Item = &'static str> {
    BUILT_IN.iter().map(|(name, _)| *name)
}

pub fn built_in(name: &str) -> Option<Source> {
    let (_, text) = BUILT_IN.iter().find(|(known, _)| *known == name)?;
    Some(Source {
        name: name.to_owned(),
        text: (*text).to_owned(),
    })
}

/// Why a profile cannot be used.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ProfileError {
    InProfile(ConfigError),
    /// In the device's configuration, at a key such as `["options", "cards"]`, `["exclude"]` or `["tag", "ch1"]`.
    InDevice {
        key: Vec<String>,
        cause: String,
    },
}

/// A profile fitted to one device's options and site.
#[derive(Debug)]
pub struct Profile {
    pub maker: String,
    pub model: String,
    pub description: String,
    /// It ships with the gateway, and is neither a user's profile nor a register map.
    pub is_built_in: bool,
    pub protocol: Protocol,
    /// The addresses that it can have on a serial line.
    pub addresses: RangeInclusive<u8>,
    /// Empty if it supports any baud rate.
    pub bauds: Vec<u32>,
    /// Empty if it supports any format.
    pub formats: Vec<String>,
    /// How many addresses after its own the device takes.
    pub module_addresses: u8,
    pub timing: Timing,
    pub reads: ReadRules,
    /// The modules that should be fitted.
    pub modules: Vec<Module>,
    pub hints: Vec<Hint>,
    /// What is probably an error in the file, but does not keep it from being used.
    pub warnings: Vec<ConfigError>,
    pub driver: Box<dyn Driver>,
    tags: Vec<Tag>,
    /// The tags before this index are shown; the rest are hidden.
    shown: usize,
    index: HashMap<Arc<str>, TagIndex>,
    graph: graph::Graph,
    first_metas: Vec<Arc<TagMeta>>,
    /// A hash of the file and the site.
    fingerprint: u64,
}

/// A likely reason for a failed write, which applies while `when` holds.
#[derive(Debug)]
pub struct Hint {
    pub when: Condition,
    pub text: String,
}

/// A plug-in module, whose tags count only once it has shown that it is the right one.
#[derive(Debug)]
pub struct Module {
    pub number: u8,
    pub identity: TagIndex,
    pub expected: Value,
    /// The key of the configuration that says which module is expected, for messages.
    pub config_key: &'static str,
}

impl Profile {
    /// Reads a TOML profile.
    pub fn from_toml(source: &Source, site: &Site, drivers: &[DriverKind]) -> Result<Self, Vec<ProfileError>> {
        let file = source
            .parse_toml()
            .map_err(|error| vec![ProfileError::InProfile(error)])?;
        Self::build(source, &file, site, drivers)
    }

    /// The tags that users see; a tag's position is its [`TagIndex`].
    pub fn tags(&self) -> &[Tag] {
        &self.tags[..self.shown]
    }

    /// [`Self::tags`], and then the hidden ones.
    pub fn all_tags(&self) -> &[Tag] {
        &self.tags
    }

    pub fn tag(&self, index: TagIndex) -> &Tag {
        &self.tags[index]
    }

    /// Finds a tag that users see.
    pub fn find(&self, name: &str) -> Option<TagIndex> {
        self.index.get(name).copied().filter(|index| *index < self.shown)
    }

    /// A tag's meta before anything has been read.
    pub fn first_meta(&self, index: TagIndex) -> &Arc<TagMeta> {
        &self.first_metas[index]
    }

    /// Whether both were built from the same file and site.
    pub fn same_as(&self, other: &Self) -> bool {
        self.fingerprint == other.fingerprint
    }
}
