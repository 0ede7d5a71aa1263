//! Drivers: code for what a profile's data cannot say about an instrument. They live in `south::instruments`.

use std::fmt::Debug;

pub use super::expand::Draft;
use super::file::Header;
pub use super::options::{Options, option_error};
use super::{Profile, ProfileError, Tag, Values};
use crate::model::source::Source;
use crate::model::{Quality, Reading, Span, TagIndex, Time, text};

/// A kind of driver, which a profile selects with `driver = "NAME"`.
pub struct DriverKind {
    pub name: &'static str,
    /// Whether the profile may have tags that are marked `derived`.
    pub derives_tags: bool,
    pub prepare: Option<Prepare>,
    pub attach: Attach,
}

/// Changes the tags while they still refer to each other by name.
pub type Prepare = fn(&mut [Draft], &Options) -> Vec<ProfileError>;
/// Makes the driver for one profile. It may change the tags, since their dependencies are worked out afterwards.
pub type Attach = fn(&mut Profile, &Options) -> Result<Box<dyn Driver>, AttachError>;

pub enum AttachError {
    /// The name of a tag that the driver needs.
    MissingTag(String),
    Options(Vec<ProfileError>),
}

pub trait Driver: Debug + Send + Sync {
    /// The tags that the driver reads.
    fn inputs(&self) -> &[TagIndex] {
        &[]
    }

    /// The reading of a tag marked `derived`.
    fn derive(&self, _tag: TagIndex, _values: &dyn Values) -> Reading {
        Err(Quality::Invalid)
    }

    /// Finds the parts that cannot be trusted in the `data` of a read of mirrors.
    fn check_mirrors(&self, _span: Span, _data: &[u8]) -> MirrorCheck {
        MirrorCheck::default()
    }

    /// Texts in which the instrument describes itself, read whenever it comes online.
    fn identity(&self) -> &[(&'static str, Span)] {
        &[]
    }

    /// The reads that fetch the instrument's own log; none if it keeps no log.
    fn log_reads(&self) -> Vec<Span> {
        Vec::new()
    }

    /// The log in the answers to [`Self::log_reads`], oldest first. `None` if they do not form a whole log.
    fn log(&self, _answers: &[Vec<u8>], _now: Time) -> Option<Vec<LogSample>> {
        None
    }

    /// What `tagwire check` should tell the engineer.
    fn advice(&self) -> Vec<String> {
        Vec::new()
    }
}

/// Which parts of a read of mirrors cannot be trusted.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct MirrorCheck {
    pub absent: Vec<AbsentModule>,
    /// Addresses of mirrors whose tags must be read from their own addresses instead.
    pub doubtful: Vec<u16>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct AbsentModule {
    pub number: u8,
    /// How the driver knows, in words for the user.
    pub reason: &'static str,
}

/// One entry of an instrument's own log.
#[derive(Clone, Debug, PartialEq)]
pub struct LogSample {
    /// Counted back from the download. `None` before a restart of the instrument, whose length nobody knows.
    pub time: Option<Time>,
    pub reading: Reading,
}

/// For a profile that names no driver.
#[derive(Debug)]
pub(super) struct NoDriver;

impl Driver for NoDriver {}

/// The kind that the profile names, if it names one.
pub(super) fn select<'a>(
    source: &Source,
    header: &Header,
    drivers: &'a [DriverKind],
) -> Result<Option<&'a DriverKind>, Vec<ProfileError>> {
    let Some(name) = header.driver.as_ref().map(toml::Spanned::get_ref) else {
        return Ok(None);
    };
    drivers.iter().find(|kind| kind.name == name).map(Some).ok_or_else(|| {
        let known = text::list(drivers.iter().map(|kind| kind.name));
        driver_error(
            source,
            header,
            format!("there is no driver {name:?}; use one of {known}"),
        )
    })
}

pub(super) fn attach(
    kind: &DriverKind,
    profile: &mut Profile,
    options: &Options,
    source: &Source,
    header: &Header,
) -> Result<Box<dyn Driver>, Vec<ProfileError>> {
    (kind.attach)(profile, options).map_err(|error| match error {
        AttachError::MissingTag(tag) => driver_error(source, header, format!("this driver needs the tag {tag}")),
        AttachError::Options(errors) => errors,
    })
}

/// An error on the line of the key `driver`.
fn driver_error(source: &Source, header: &Header, cause: String) -> Vec<ProfileError> {
    let offset = header.driver.as_ref().map_or(0, |name| name.span().start);
    vec![ProfileError::InProfile(source.error_at(offset, cause))]
}

/// What a driver needs while it is attached.
impl Profile {
    /// Finds a tag, even a hidden one.
    pub fn require(&self, name: &str) -> Result<TagIndex, AttachError> {
        self.index
            .get(name)
            .copied()
            .ok_or_else(|| AttachError::MissingTag(name.to_owned()))
    }

    pub fn tag_mut(&mut self, index: TagIndex) -> &mut Tag {
        &mut self.tags[index]
    }
}
