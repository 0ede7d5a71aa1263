//! A value is as fresh as all that it depends on. This says which other tags must be read before a new raw is shown.

use super::coding::Number;
use super::{Poll, Profile, Tag};
use crate::model::{Kind, TagIndex, ValueType};

/// A measurement that moves by more than this share of itself in one poll may have a new scale. A moved decimal
/// point changes it by 90%, and a switch between °C and °F by more than this, except from -43 to -37 degrees.
const MAX_RELATIVE_STEP: f64 = 0.05;
/// Near zero, a step of this many counts is noise.
const NOISE_COUNTS: u128 = 2;

/// The tags that must be read with a tag's raw, or after it, before that raw is shown.
#[derive(Clone, Debug, Default)]
pub struct FreshnessChecks {
    /// For every raw: the scale factors and fault flags that are polled as live values.
    pub always: Vec<TagIndex>,
    /// For a raw that has jumped: the settings that give its scale and unit.
    pub after_jump: Vec<TagIndex>,
    /// For a raw that raises an alarm: its cause.
    pub cause: Vec<TagIndex>,
}

impl Tag {
    /// Whether `new` is so far from `old` that the scale or unit may have changed between them.
    pub fn jumps(&self, old: u64, new: u64) -> bool {
        let Some(wire) = self.wire().filter(|_| old != new) else {
            return false;
        };
        let (old, new) = (wire.coding.number(old), wire.coding.number(new));
        // Only a measurement drifts. A set point or a state changes because someone changed something.
        if self.kind != Kind::Live || self.writing.is_some() || self.value_type() != ValueType::Number {
            return old != new;
        }
        let is_far = |old: f64, new: f64| (new - old).abs() > MAX_RELATIVE_STEP * old.abs().max(new.abs());
        let counts_are_far = |old: i128, new: i128| old.abs_diff(new) > NOISE_COUNTS && is_far(old as f64, new as f64);
        match (old, new) {
            (Number::Whole(old), Number::Whole(new)) => {
                counts_are_far(old - i128::from(wire.zero), new - i128::from(wire.zero))
            }
            (Number::Exact(old), Number::Exact(new)) if old.scale() == new.scale() => {
                counts_are_far(old.mantissa(), new.mantissa())
            }
            (Number::Float(old), Number::Float(new)) if old.is_finite() && new.is_finite() => is_far(old, new),
            _ => true,
        }
    }

    pub fn is_mirrored(&self) -> bool {
        self.wire().is_some_and(|wire| wire.mirror.is_some())
    }

    fn is_polled(&self) -> bool {
        self.wire().is_some() && self.poll != Poll::Demand || self.is_mirrored()
    }

    /// Whether it is read at every interval from the device itself. A module is read too rarely to wait for.
    fn is_polled_quickly(&self) -> bool {
        self.is_mirrored() || self.wire().is_some() && self.poll == Poll::Fast && self.module() == 0
    }

    fn flags(&self) -> impl Iterator<Item = TagIndex> {
        self.quality.iter().flat_map(|rule| rule.when.subjects())
    }
}

impl Profile {
    /// `None` for a tag that never waits for another.
    pub(super) fn find_checks(&self, index: TagIndex) -> Option<FreshnessChecks> {
        let tag = self.tag(index);
        tag.wire()?;
        let polled = |input: &TagIndex| *input != index && self.tag(*input).is_polled();
        let (mut always, mut after_jump): (Vec<_>, Vec<_>) = tag
            .scale_inputs()
            .into_iter()
            .filter(polled)
            .partition(|scale| self.tag(*scale).poll <= Poll::Slow);
        if tag.kind == Kind::Live && (tag.poll == Poll::Fast || tag.is_mirrored()) {
            always.extend(tag.flags().filter(|flag| self.tag(*flag).is_polled_quickly()));
        }
        for list in [&mut always, &mut after_jump] {
            list.sort_unstable();
            list.dedup();
        }
        let mut cause = self.with_inputs(tag.cause.filter(|_| tag.alarm).into_iter().collect());
        cause.retain(|part| polled(part) && (Some(*part) == tag.cause || self.tag(*part).kind == Kind::Live));
        let stands_alone = always.is_empty() && after_jump.is_empty() && cause.is_empty();
        (!stands_alone).then_some(FreshnessChecks {
            always,
            after_jump,
            cause,
        })
    }

    /// The fault flags that are read slowly from a module, although the value that they guard comes quickly from a mirror.
    pub fn late_flags(&self) -> impl Iterator<Item = &Tag> {
        let flags = self.tags().iter().filter(|tag| tag.is_mirrored()).flat_map(Tag::flags);
        flags
            .map(|flag| self.tag(flag))
            .filter(|flag| flag.kind == Kind::Live && !flag.is_mirrored())
    }
}
