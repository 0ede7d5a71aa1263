//! The tag that takes a value, and what to make of what it holds.

use super::recent_reads::Seen;
use super::{JobContext, WriteOutcome};
use crate::model::{Value, WriteState};
use crate::profile::{Encoded, Profile, Route, Tag, Wire};

/// The tag that takes the write, with its span on the wire and the value for it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub tag: &'a Tag,
    pub wire: &'a Wire,
    pub route: &'a Route,
    pub encoded: &'a Encoded,
}

impl<'a> Target<'a> {
    pub(super) fn of(profile: &'a Profile, encoded: &'a Encoded) -> Result<Self, WriteOutcome> {
        let tag = profile.tag(encoded.tag);
        let target = || {
            Some(Self {
                tag,
                wire: tag.wire()?,
                route: &tag.writing.as_ref()?.route,
                encoded,
            })
        };
        target().ok_or_else(|| WriteState::Failed.because(format!("{} cannot be written", tag.name)))
    }

    /// The raw in a read of the tag's span.
    pub(super) fn load(self, seen: Seen) -> Option<u64> {
        let Seen::Holding(data) = seen else { return None };
        self.wire.coding.load(self.wire.span.space, data).ok()
    }

    pub(super) fn value(self, raw: u64, context: &JobContext) -> Option<Value> {
        self.tag.convert(self.wire, raw, context.values).ok()
    }

    /// `raw`, for a message.
    pub(super) fn describe(self, raw: u64, context: &JobContext) -> String {
        self.value(raw, context)
            .map_or_else(|| "something else".to_owned(), |value| value.to_string())
    }

    /// Whether `raw` is the value that is being written.
    pub(super) fn matches(self, raw: u64, context: &JobContext) -> bool {
        let coding = self.wire.coding;
        coding.number(raw) == coding.number(self.encoded.raw)
            || self.value(raw, context).as_ref() == Some(&self.encoded.value)
    }
}
