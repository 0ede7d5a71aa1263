//! What is truly one instrument's own, behind one trait.

mod mlc9000;
mod mrs01;
mod trip_log;

use std::fmt::Debug;

use super::expand::Draft;
use super::file::DriverName;
use super::options::Options;
use super::{Profile, ProfileError, Values};
use crate::model::source::Source;
use crate::model::{Quality, Reading, Span, TagIndex, Time, Value};

pub trait Driver: Debug + Send + Sync {
    /// The tags that the driver reads.
    fn inputs(&self) -> &[TagIndex] {
        &[]
    }

    /// The reading of a tag marked `derived`.
    fn derive(&self, _tag: TagIndex, _values: &dyn Values) -> Reading {
        Err(Quality::Invalid)
    }

    /// Judges the `data` of a read of mirrors.
    fn vet(&self, _span: Span, _data: &[u8]) -> Verdict {
        Verdict::default()
    }

    /// Texts in which the instrument describes itself, read whenever it comes online.
    fn identity(&self) -> &[(&'static str, Span)] {
        &[]
    }

    /// The reads that fetch the instrument's own log; none if it keeps no log.
    fn log_reads(&self) -> Vec<Span> {
        Vec::new()
    }

    /// The log in the answers to [`Self::log_reads`], oldest first. `None` if it moved on meanwhile.
    fn log(&self, _answers: &[Vec<u8>], _now: Time) -> Option<Vec<LogSample>> {
        None
    }

    /// What `tagwire check` should tell the engineer.
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Which parts of a read of mirrors cannot be believed.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Verdict {
    /// Modules that are not there.
    pub absent: Vec<u8>,
    /// Addresses whose tags must be read from their own places.
    pub doubtful: Vec<u16>,
}

/// One entry of an instrument's own log.
#[derive(Clone, Debug, PartialEq)]
pub struct LogSample {
    /// Counted back from the download. `None` before a restart of the instrument, whose length nobody knows.
    pub time: Option<Time>,
    pub reading: Reading,
}

/// For instruments that their data describes in full.
#[derive(Debug)]
pub struct Plain;

impl Driver for Plain {}

/// Lets the driver change the drafts before their names are resolved.
pub(super) fn prepare(name: Option<DriverName>, drafts: &mut [Draft], options: &Options) -> Vec<ProfileError> {
    match name {
        Some(DriverName::Mlc9000) => mlc9000::scale_linear_inputs(drafts, options),
        _ => Vec::new(),
    }
}

pub(super) fn attach(
    name: Option<DriverName>,
    profile: &mut Profile,
    options: &Options,
    source: &Source,
) -> Result<(), Vec<ProfileError>> {
    let lacks = |tag: String| {
        let offset = source.text.find("driver").unwrap_or(0);
        vec![ProfileError::InProfile(source.mistake(offset, format!("this driver needs the tag {tag}")))]
    };
    profile.driver = match name {
        None => Box::new(Plain),
        Some(DriverName::TripLog) => Box::new(trip_log::TripLog::new(profile).map_err(lacks)?),
        Some(DriverName::Mrs01) => Box::new(mrs01::Mrs01::new(profile).map_err(lacks)?),
        Some(DriverName::Mlc9000) => {
            profile.modules = mlc9000::modules(profile, options).map_err(lacks)?;
            Box::new(mlc9000::Rack::new(profile, options)?)
        }
    };
    Ok(())
}

/// Finds a tag, hidden or not; the error is its name.
fn needed(profile: &Profile, name: String) -> Result<TagIndex, String> {
    profile.index.get(name.as_str()).copied().ok_or(name)
}

/// For comparing with the names of choices.
fn choice(text: &str) -> Value {
    Value::text(&text.to_lowercase())
}
