//! Numbers that an instrument sends but cannot have measured.

use rust_decimal::Decimal;

use super::decode::decimal;
use super::{Condition, Tag, Values};
use crate::model::{Quality, TagIndex, Value};

#[derive(Debug)]
pub struct Plausible {
    pub valid: Vec<ValidRange>,
    pub saturation: Option<Saturation>,
}

/// While `when` holds, a value outside these limits is `invalid`.
#[derive(Debug)]
pub struct ValidRange {
    pub when: Condition,
    pub min: Option<f64>,
    pub max: Option<f64>,
}

/// An input that stops following the process at some distance beyond its scale.
#[derive(Debug)]
pub struct Saturation {
    /// The two ends of the scale, in either order.
    pub ends: [TagIndex; 2],
    /// That distance, as a share of the span.
    pub margin: Decimal,
}

impl Plausible {
    pub(super) fn inputs(&self) -> impl Iterator<Item = TagIndex> {
        let ends = self.saturation.iter().flat_map(|saturation| saturation.ends);
        self.valid.iter().flat_map(|range| range.when.subjects()).chain(ends)
    }

    /// The quality that replaces `value`, if it is not a real measurement.
    pub(super) fn check(&self, tag: &Tag, value: &Value, values: &dyn Values) -> Result<(), Quality> {
        let number = value.as_f64().ok_or(Quality::Invalid)?;
        for range in &self.valid {
            let outside = range.min.is_some_and(|min| number < min) || range.max.is_some_and(|max| number > max);
            if outside && range.when.test(None, values).map_err(|missing| missing.quality)? {
                return Err(Quality::Invalid);
            }
        }
        self.saturation
            .as_ref()
            .map_or(Ok(()), |saturation| saturation.check(tag, value, values))
    }
}

impl Saturation {
    fn check(&self, tag: &Tag, value: &Value, values: &dyn Values) -> Result<(), Quality> {
        let [first, second] = self.ends.map(|end| decimal(values, end).map_err(|_| Quality::Unread));
        let (low, high) = (first?.min(second?), first?.max(second?));
        let value = value.as_decimal().ok_or(Quality::Invalid)?;
        let (excess, quality) = match value {
            _ if value > high => (value.saturating_sub(high), Quality::OverRange),
            _ if value < low => (low.saturating_sub(value), Quality::UnderRange),
            _ => return Ok(()),
        };
        let margin = high.saturating_sub(low).saturating_mul(self.margin);
        // The instrument stops at a whole count, which may be just short of the margin.
        let counted = tag.wire().filter(|wire| !wire.coding.wire_type.is_float());
        let count = counted
            .and_then(|wire| tag.apply_cases(values).size_of(wire, 1))
            .unwrap_or_default();
        if excess >= margin || excess.saturating_add(count) > margin {
            Err(quality)
        } else {
            Ok(())
        }
    }
}
